"""In: a potential or an ε₁(N), as a function, a formula, a table or a name.
Out: a model, which is a pytree of its parameters.
"""
