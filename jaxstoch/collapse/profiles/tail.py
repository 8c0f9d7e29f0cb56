"""`profile_tail` is in `paths.py`."""

from .paths import profile_tail

__all__ = ["profile_tail"]
