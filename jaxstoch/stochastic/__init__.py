"""In: a background and its modes.
Out: the stochastic process, and its most probable paths (section 3 of the paper).
"""
