"""In: arrays and functions, with no physics.
Out: integrals, interpolants, roots, random numbers and sums over runs.
"""
