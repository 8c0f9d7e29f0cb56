"""In: a wavenumber, or a mass.
Out: the universe after inflation when that mode re-enters the horizon, and how long that black hole lives.
"""
