"""pytest.approx for scalars that may be JAX arrays."""

import pytest


def approx(expected, rel=None, abs=0.0):
    """Unlike pytest's default, tiny numbers get no absolute tolerance unless one is asked for."""
    return pytest.approx(float(expected), rel=1e-6 if rel is None and not abs else rel or 0.0, abs=abs)
