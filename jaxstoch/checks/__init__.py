"""Checks of the reduction to one dimension: diagnostics, and the full theory."""
