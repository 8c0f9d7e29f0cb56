"""Estimators of p(ΔN), one method per file."""
