"""In: a mass function or a spectrum, and observational limits or pulsar timing data.
Out: whether the limits allow it; its likelihood.
"""
