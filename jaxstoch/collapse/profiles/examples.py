"""These are in `criterion.py`."""

from .criterion import CollapsingProfiles, collapsing_profiles, examples

__all__ = ["CollapsingProfiles", "collapsing_profiles", "examples"]
