"""In: a model or a template, priors, and data.
Out: samples of the posterior, with their diagnostics; and the folder that a fit resumes from.

A point `x` has one standard normal coordinate for each prior. To solve it is to compute its exact predictions
(`posterior.py`). Gaussian processes learn those, and give a cheap surrogate of the posterior (`surrogate.py`), which
BlackJAX samples (`chains.py`). The draws are solved in turn, and reweighted to the exact posterior (`rounds.py`).
"""
