"""Stochastic inflation in JAX: model → background → modes → paths → p(ΔN) → black holes and observables.

The names in `__all__`, and `jaxstoch.plot`, are the public interface; `interface.py` lists them. They load on first
use, as JAX and matplotlib are slow to import. Equation numbers refer to Tomberg, arXiv:2210.17441.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .base.version import __version__  # noqa: F401

if TYPE_CHECKING:
    from . import plot as plot
    from .interface import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        """Python calls this for a name that is not here yet. The first public one brings in all of them."""
        if name == "plot":
            return importlib.import_module(".plot", __name__)
        if name == "__all__" or not name.startswith("_"):
            interface = importlib.import_module(".interface", __name__)
            for exported in ("__all__", *interface.__all__):
                globals()[exported] = getattr(interface, exported)
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "plot"]
