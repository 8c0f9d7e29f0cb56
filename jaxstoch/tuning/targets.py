"""What a model can be tuned to: a value, or a range."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import JaxstochError
from ..boundary.arguments import as_scalar, require_choice


class Target(NamedTuple):
    """A kind of target.

    Attributes:
        tolerance: How close to a value counts as reached.
        weight: The miss that weighs as 1 against those of other targets.
        needs: The part of a solve that gives it.
        logarithmic: Whether its logarithm is compared. The tolerance and the weight are then in that.
        function: For a user's own quantity, its function of the background.
    """

    tolerance: float
    weight: float
    needs: str
    logarithmic: bool = True
    function: Callable[[Any], Any] | None = None


TARGETS = {
    "f_pbh": Target(1e-3, 2.0, "black holes"),
    "mass": Target(1e-3, 1.0, "black holes"),
    "n_s": Target(1e-5, 3e-3, "background", logarithmic=False),
    "a_s": Target(1e-4, 0.3, "background"),
    "cmb_n_s": Target(1e-5, 3e-3, "cmb", logarithmic=False),
    "cmb_a_s": Target(1e-4, 0.3, "cmb"),
    "running": Target(2e-6, 1e-3, "cmb", logarithmic=False),
    "r": Target(1e-3, 0.3, "cmb"),
    "mu": Target(1e-3, 1.0, "signals"),
    "lisa_snr": Target(1e-3, 1.0, "signals"),
    "omega_gw": Target(1e-3, 1.0, "signals"),
}
# For a user's quantity, as shares of its target, whose units we do not know: five digits are met, which the background
# resolves, and a miss of 10% weighs as much as a factor e in the mass.
_OWN_TOLERANCE = 1e-5
_OWN_WEIGHT = 0.1
_HEAVIEST = 1e12  # M☉: a larger target for the mass is taken for one in grams
_RESERVED = (*TARGETS, "log_f_pbh", "peak")  # the names of a trial's values


class Goal(NamedTuple):
    """The ends of a range, which are equal for one value. They are logarithms where the target is compared so."""

    low: float
    high: float
    target: Target

    @property
    def tolerance(self) -> float:
        """How close to one value counts as reached."""
        return self.target.tolerance

    def aim(self, value: float) -> float:
        """The nearest value that will do. It lies a little inside a range, so that steps do not stop short of it."""
        margin = min(2 * self.tolerance, (self.high - self.low) / 2)
        return float(np.clip(value, self.low + margin, self.high - margin))

    def met_by(self, value: float) -> bool:
        """Whether the value is close enough, or inside the range."""
        if self.low == self.high:
            return bool(abs(value - self.low) < self.tolerance)
        return bool(self.low <= value <= self.high)


def goals_of(targets: Mapping[str, Any], quantities: Mapping[str, Any] | None = None) -> dict[str, Goal]:
    """Check the user's targets, and the functions that define any of their own."""
    if not isinstance(targets, Mapping) or not targets:
        raise JaxstochError('targets must name at least one value, as in {"f_pbh": 1.0}.')
    known = TARGETS | _own_targets({} if quantities is None else quantities, targets)
    goals = {}
    for name, target in targets.items():
        require_choice("target", name, known)
        kind = known[name]
        if isinstance(target, Sequence) and not isinstance(target, str):
            if len(target) != 2:
                raise JaxstochError(f"A range for {name} is (low, high), with None for an open end; got {target!r}.")
            low = _end_of_range(name, kind, target[0], if_open=-math.inf)
            high = _end_of_range(name, kind, target[1], if_open=math.inf)
            if low > high or (math.isinf(low) and math.isinf(high)):
                raise JaxstochError(f"A range for {name} needs an end, and low before high; got {target!r}.")
        else:
            low = high = _as_compared(name, kind, target)
        if kind.function is not None:
            size = min((abs(end) for end in (low, high) if 0 < abs(end) < math.inf), default=1.0)
            kind = kind._replace(tolerance=size * kind.tolerance, weight=size * kind.weight)
        goals[name] = Goal(low, high, kind)
    return goals


def _own_targets(quantities: Mapping[str, Any], targets: Mapping[str, Any]) -> dict[str, Target]:
    """Check the user's own quantities, and make a kind of target of each."""
    if not isinstance(quantities, Mapping) or not all(map(callable, quantities.values())):
        raise JaxstochError('quantities must name functions of a background, as in {"end": lambda bg: bg.n_end}.')
    for name in quantities:
        if name in _RESERVED:
            raise JaxstochError(f"The name {name} is taken: call your quantity something else.")
        if name not in targets:
            raise JaxstochError(f"The quantity {name} has no value to reach: add it to targets.")
    return {
        name: Target(_OWN_TOLERANCE, _OWN_WEIGHT, needs="own", logarithmic=False, function=function)
        for name, function in quantities.items()
    }


def _end_of_range(name: str, kind: Target, end: Any, if_open: float) -> float:
    """One end of a range as it is compared. None, ±∞, and a lower end of 0 for a logarithm all leave it open."""
    log_of_zero = if_open < 0 and kind.logarithmic and np.ndim(end) == 0 and end == 0
    return if_open if end is None or log_of_zero or end == if_open else _as_compared(name, kind, end)


def _as_compared(name: str, kind: Target, target: Any) -> float:
    """Check one value of a target, and take its logarithm if it is compared so."""
    value = float(as_scalar(f"The target {name}", target))
    may_be_negative = name == "running" or kind.function is not None
    if value <= 0 and not may_be_negative:
        raise JaxstochError(f"The target {name} must be positive; got {value}.")
    if name == "mass" and value > _HEAVIEST:
        raise JaxstochError(
            f"The target mass is in solar masses, and {value:g} looks like grams: divide it by 1.988e33."
        )
    return math.log(value) if kind.logarithmic else value
