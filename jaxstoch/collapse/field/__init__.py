"""Collapse by the inflaton's non-linear field equation: the most probable spherical patch, and trapped patches."""
