"""Observational limits on f_PBH against mass, and what they say about a result."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..base.failures import JaxstochError

DARK_MATTER = "the dark-matter density"


@dataclass(frozen=True, eq=False)
class Bound:
    """An upper limit on f_PBH: a curve, in the file's order, that may double back in mass.

    Attributes:
        name: The file's name, without its ending.
        credit: The file's header, on one line. It is the user's text: show it without markup.
        mass: In solar masses.
        limit: The largest f_PBH allowed; inf where the file sets none.
        notes: Choices made in reading the file.
    """

    name: str
    credit: str
    mass: np.ndarray = field(repr=False)
    limit: np.ndarray = field(repr=False)
    notes: tuple[str, ...] = ()

    def limit_at(self, mass: ArrayLike) -> np.ndarray:
        """The limit on the strongest branch, interpolated in logarithms; inf where there is none."""
        mass = np.asarray(mass, float)
        if not (mass > 0).all():
            raise JaxstochError("A mass must be a positive number, in solar masses.")
        x, y = np.log(self.mass), np.log(self.limit)
        joined = np.isfinite(y[:-1]) & np.isfinite(y[1:])
        x0, x1, y0, y1 = x[:-1][joined], x[1:][joined], y[:-1][joined], y[1:][joined]

        def strongest(one: float) -> float:
            at = np.log(one)
            on = (np.minimum(x0, x1) < at) & (at < np.maximum(x0, x1))
            between = np.exp(y0[on] + (y1 - y0)[on] * (at - x0[on]) / (x1 - x0)[on])
            return min(between.min(initial=np.inf), self.limit[x == at].min(initial=np.inf))

        return np.array([strongest(one) for one in mass.flat]).reshape(mass.shape)[()]


def verdict(mass: float, f_pbh: float, bounds: Iterable[Bound]) -> str:
    """Either "allowed" or "excluded by A, B", for black holes of one mass, in solar masses."""
    if np.ndim(mass) or np.ndim(f_pbh) or not (mass > 0 and f_pbh >= 0):
        raise JaxstochError(f"A verdict needs one positive mass and one f_PBH ≥ 0; got {mass} and {f_pbh}.")
    against = [bound.name for bound in bounds if f_pbh > bound.limit_at(mass)]
    if f_pbh > 1.01:  # a model tuned to f_PBH = 1 lands within 1% of it
        against.append(DARK_MATTER)
    return f"excluded by {', '.join(against)}" if against else "allowed"
