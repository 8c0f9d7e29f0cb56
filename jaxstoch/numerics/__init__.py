"""Numerical building blocks. No physics."""
