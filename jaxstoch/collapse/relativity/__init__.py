"""Collapse in general relativity: the simulation, the window that it gives, and the count of black holes."""
