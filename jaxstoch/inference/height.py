"""The height of the peak as a coordinate, in place of the parameter that is tuned to give it.

The peak of a potential's spectrum can depend on its feature's strength 1e5 times more than the data can tell. The
models that the data allow then lie on a thin, curved sheet. With the height in place of the strength it is a blob.
The other parameters stay as they are, so the Jacobian is one derivative, which is taken between two solved models.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.status import Status
from ..inflation.sources import Source
from ..tuning.strength import Line, search

_TOLERANCE = 1e-3  # in ln P_R. Pulsar timing measures it to about 0.1, and f_PBH changes by 3% over this
_ROUGH = 0.02  # what is accepted of a model whose height is no smoother than the tolerance
_STEP = 0.02  # in ln P_R, for the Jacobian: the solver's ripple of 1e-5 and the curvature both stay under 1%
_EDGE = 1e-9  # the share of the prior that is left out at each end, where a normal one is infinite
_WALLS = (Status.TRAPPED, Status.STOPS_ON_FLAT, Status.TOO_FEW_EFOLDS)  # beyond which there are no models


class Strength(NamedTuple):
    """The strength for a height, as the share of its prior that lies below it; and d share/d ln(height)."""

    share: float
    slope: float


def log_height(source: Source) -> float:
    """ln of the mean of P_R over ln k, with P_R² as the weight. Unlike the highest mode, it is smooth in the model."""
    log_k, log_power = (np.asarray(x) for x in source.samples[:2])
    power = np.exp(log_power - log_power.max())
    return log_power.max() + math.log(np.trapezoid(power**3, log_k) / np.trapezoid(power**2, log_k))


def log_place(source: Source) -> float:
    """The mean of ln(k Mpc), with the same weight."""
    log_k, log_power = (np.asarray(x) for x in source.samples[:2])
    weight = np.exp(2 * (log_power - log_power.max()))
    return float(np.trapezoid(weight * log_k, log_k) / np.trapezoid(weight, log_k))


def strength_for(
    wanted: float, solve: Callable[[float], Source | Status], guess: Strength | None
) -> tuple[Strength, Source] | Status:
    """The strength that gives this ln(height), and its source; or why none within the prior does."""
    misses, sources, failures = dict[float, float](), dict[float, Source](), dict[float, Status]()

    def excess(share: float) -> tuple[np.float64, np.int32]:
        source = solve(share)
        if isinstance(source, Status):
            failures[share] = source
            return np.float64(np.nan), np.int32(source)
        misses[share], sources[share] = log_height(source) - wanted, source
        return np.float64(misses[share]), np.int32(Status.OK)

    start, slope = (0.5, 0.0) if guess is None else (_inside(guess.share), guess.slope)
    line = Line(
        _EDGE - start,
        1 - _EDGE - start,
        first_step=abs(slope) or 0.5,
        longest_step=1.0,
        tolerance=_TOLERANCE,
        rough=_ROUGH,
        slope=slope,
    )
    t, left = map(float, search(lambda t: excess(start + float(t)), line))
    root = start + t
    if not abs(left) < _ROUGH:
        # A search that ends on a solver's failure has lost a model that may exist, and the user must hear of it.
        for share, failure in failures.items():
            if not sources or (abs(share - root) < _EDGE and failure not in _WALLS):
                return failure
        return Status.NO_STRENGTH

    def apart(share: float) -> float:
        """How far a model is from being one step away, in the logarithm."""
        return abs(math.log(abs(misses[share] - misses[root]) / _STEP + 1e-300))

    for attempt in range(6):
        other = min((share for share in sources if share != root), key=apart, default=None)
        slope = guess.slope if guess else _STEP
        if other is not None and misses[other] != misses[root]:
            slope = (other - root) / (misses[other] - misses[root])
            if apart(other) < math.log(4):
                return Strength(root, slope), sources[root]
        excess(_inside(root + (-1) ** (attempt + 1) * _STEP * slope / (1 + attempt)))
    return Status.NO_STRENGTH


def _inside(share: float) -> float:
    return min(max(share, _EDGE), 1 - _EDGE)
