"""In: nothing.
Out: physical constants, defaults, and the failures and doubts that a result can have.
"""
