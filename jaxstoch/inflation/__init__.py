"""In: a model.
Out: its classical background, its modes and its power spectrum (section 2 of the paper).
"""
