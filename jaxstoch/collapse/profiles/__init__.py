"""Collapse by the stochastic radial profile of each patch."""
