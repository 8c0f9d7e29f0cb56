"""Observational limits on f_PBH against mass, and what they say about a result."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..status import JaxstochError
from .text import PathLike, read_table

NO_LIMIT = 1e10  # how the files mark a mass that they do not constrain
DARK_MATTER = "the dark-matter density"
_OTHER_UNIT = re.compile(r"[\[(/_](k?g|grams?)\b", re.IGNORECASE)
_MASS = re.compile(r"(pbh[ _]?)?m(ass)?(?![a-z])|mpbh", re.IGNORECASE)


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


def read_bound(path: PathLike) -> Bound:
    """The bound in a file with mass in solar masses, then the limit on f_PBH. 1e10 means no limit."""
    table = read_table(path)
    rows, width = table.values.shape
    if width < 2 or rows < 2:
        raise JaxstochError(
            f"{path} has {rows} row(s) of {width} column(s). A bound needs at least two rows, "
            "each with a mass in solar masses and a limit on f_PBH."
        )
    names = table.headers[0] if table.headers else [""] * width
    # A header can put the mass elsewhere: after an index, or after the limit.
    masses = [i for i, name in enumerate(names) if _MASS.match(name)]
    limits = [i for i, name in enumerate(names) if re.match(r"f(?![a-z])|fpbh|frac|limit", name, re.IGNORECASE)]
    first, second = (masses[0], limits[0]) if masses and limits else (0, 1)
    if _OTHER_UNIT.search(names[first]):
        raise JaxstochError(f"{path} gives the mass as {names[first]!r}. Convert it to solar masses.")
    mass, limit = table.column(first), table.values[:, second]
    if np.isnan(limit).any():  # inf is taken as no limit
        table.column(second)
    if len(bad := np.flatnonzero((mass <= 0) | (limit <= 0))):
        raise JaxstochError(
            f"{path}, line {table.lines[bad[0]]}: the mass and the limit must be positive. "
            "Give the values, not their logarithms, and 1e10 for no limit."
        )
    name = Path(path).stem
    note = f"{name} has {width} columns; the first limit, in column {second + 1}, is used."
    words = " ".join(line for line in table.preamble if any(c.isalnum() for c in line)).split()
    return Bound(name, " ".join(words), mass, np.where(limit < NO_LIMIT, limit, np.inf), (note,) * (width > 2))


def verdict(mass: float, f_pbh: float, bounds: Iterable[Bound]) -> str:
    """Either "allowed" or "excluded by A, B", for black holes of one mass, in solar masses."""
    if np.ndim(mass) or np.ndim(f_pbh) or not (mass > 0 and f_pbh >= 0):
        raise JaxstochError(f"A verdict needs one positive mass and one f_PBH ≥ 0; got {mass} and {f_pbh}.")
    against = [bound.name for bound in bounds if f_pbh > bound.limit_at(mass)]
    if f_pbh > 1.01:  # a model tuned to f_PBH = 1 lands within 1% of it
        against.append(DARK_MATTER)
    return f"excluded by {', '.join(against)}" if against else "allowed"
