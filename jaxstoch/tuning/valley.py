"""Keep a step in the valley where tuned models lie.

Near the trap, the peak of P_R depends on one mix of the parameters some 1e4 times more than on any other, and that
valley is curved. A straight step leaves it at once. So the peak is brought back to the height that the slopes
promised, by probes without derivatives, which can also start from a trapped field.
"""

import math

import numpy as np

from .probes import probe
from .solve import Point, Problem

_CLOSE = 0.03  # in ln P_R
_HIGHEST = math.log(0.1)
_PROBES = 40


def returned(problem: Problem, start: Point, x: np.ndarray) -> np.ndarray:
    """The point near x, across the valley, whose peak is as linear extrapolation from `start` has it; else x."""
    slope = start.slopes["peak"]
    if x.size < 2 or not problem.needs_peak or not np.isfinite(slope).all() or not slope.any():
        return x
    across = np.where(start.x == 0, 1.0, start.x**2) * slope
    across /= across @ slope  # a unit step along it multiplies the peak by e
    here = math.log(probe(problem, problem.at(start.x)).peak)
    wanted = min(here + slope @ (x - start.x), max(_HIGHEST, here))

    def excess(t: float) -> float:
        """±∞ for a model that is too strong or too weak to use; NaN for a failure that tells neither."""
        found = probe(problem, problem.at(x + t * across))
        return (found.side or math.nan) * math.inf if found.status else math.log(found.peak) - wanted

    t, ends = 0.0, {}
    for count in range(_PROBES):
        if abs(miss := excess(t)) < _CLOSE:
            return x + t * across
        if math.isnan(miss) or np.abs(t * across).max() > np.abs(x - start.x).max() + 10 * np.abs(across).max():
            break
        ends[miss > 0] = t, miss
        if len(ends) == 1:
            t -= math.copysign(min(abs(miss), 2.0) * 3**count, miss)
        else:
            (low, below), (high, above) = ends[False], ends[True]
            share = below / (below - above) if math.isfinite(below - above) and count % 3 else 0.5
            t = low + share * (high - low)
    return x
