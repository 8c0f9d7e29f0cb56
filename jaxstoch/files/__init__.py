"""In: users' files, and results to keep.
Out: models, limits and estimates; files written whole or not at all.
"""
