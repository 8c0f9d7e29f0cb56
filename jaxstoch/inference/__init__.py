"""In: a model or a template, priors, and data.
Out: samples of the posterior, with their diagnostics; and the folder that a fit resumes from.
"""
