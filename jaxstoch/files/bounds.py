"""Files of observational limits on f_PBH against mass."""

import re
from pathlib import Path

import numpy as np

from ..base.failures import JaxstochError
from ..collapse.limits import Bound
from .text import PathLike, read_table

NO_LIMIT = 1e10  # how the files mark a mass that they do not constrain
_OTHER_UNIT = re.compile(r"[\[(/_](k?g|grams?)\b", re.IGNORECASE)
_MASS = re.compile(r"(pbh[ _]?)?m(ass)?(?![a-z])|mpbh", re.IGNORECASE)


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
