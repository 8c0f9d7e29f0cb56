"""In: a stochastic process.
Out: whether it stands for the full theory (section 5 of the paper).
"""
