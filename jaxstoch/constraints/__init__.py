"""In: a mass function or a spectrum, and observational limits.
Out: whether the limits allow it.
"""
