"""In: a spectrum, and the tail of the curvature's distribution.
Out: the masses and abundance of black holes.
"""
