"""In: a model, its free parameters and targets.
Out: the parameters that meet the targets.
"""
