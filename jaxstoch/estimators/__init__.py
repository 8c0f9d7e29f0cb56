"""In: a stochastic process.
Out: p(ΔN) and its tail, by one method to a file (section 4 of the paper).
"""
