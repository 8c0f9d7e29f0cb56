"""What a model can be tuned to: a value, or a range."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import JaxstochError
from ..boundary.arguments import as_scalar, require_choice


class Target(NamedTuple):
    """How close counts as reached, the mismatch that weighs as 1 against the others, and what it is computed from."""

    tolerance: float
    weight: float
    needs: str
    logarithmic: bool = True
    function: Callable[[Any], Any] | None = None  # of the background, for a user's own quantity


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
_OWN_TOLERANCE, _OWN_WEIGHT = 1e-5, 0.1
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
        return bool(abs(value - self.low) < self.tolerance if self.low == self.high else self.low <= value <= self.high)


def goals_of(targets: Mapping[str, Any], quantities: Mapping[str, Any] | None = None) -> dict[str, Goal]:
    """Check the user's targets, and the functions that define any of their own."""
    if not isinstance(targets, Mapping) or not targets:
        raise JaxstochError('targets must name at least one value, as in {"f_pbh": 1.0}.')
    goals, known = {}, TARGETS | _own_targets({} if quantities is None else quantities, targets)
    for name, target in targets.items():
        require_choice("target", name, known)
        kind = known[name]
        if isinstance(target, Sequence) and not isinstance(target, str):
            if len(target) != 2:
                raise JaxstochError(f"A range for {name} is (low, high), with None for an open end; got {target!r}.")
            low, high = _end(name, kind, target[0], -math.inf), _end(name, kind, target[1], math.inf)
            if low > high or low == -high == -math.inf:
                raise JaxstochError(f"A range for {name} needs an end, and low before high; got {target!r}.")
        else:
            low = high = _compared(name, kind, target)
        if kind.function is not None:
            size = min((abs(end) for end in (low, high) if 0 < abs(end) < math.inf), default=1.0)
            kind = kind._replace(tolerance=size * kind.tolerance, weight=size * kind.weight)
        goals[name] = Goal(low, high, kind)
    return goals


def _own_targets(quantities: Mapping[str, Any], targets: Mapping[str, Any]) -> dict[str, Target]:
    if not isinstance(quantities, Mapping) or not all(map(callable, quantities.values())):
        raise JaxstochError('quantities must name functions of a background, as in {"end": lambda bg: bg.n_end}.')
    for name in quantities:
        if name in _RESERVED:
            raise JaxstochError(f"The name {name} is taken: call your quantity something else.")
        if name not in targets:
            raise JaxstochError(f"The quantity {name} has no value to reach: add it to targets.")
    return {name: Target(_OWN_TOLERANCE, _OWN_WEIGHT, "own", False, f) for name, f in quantities.items()}


def _end(name: str, kind: Target, value: Any, unbounded: float) -> float:
    at_zero = unbounded < 0 and kind.logarithmic and np.ndim(value) == 0 and value == 0
    return unbounded if value is None or at_zero or value == unbounded else _compared(name, kind, value)


def _compared(name: str, kind: Target, target: Any) -> float:
    if (value := float(as_scalar(f"The target {name}", target))) <= 0 and name != "running" and kind.function is None:
        raise JaxstochError(f"The target {name} must be positive; got {value}.")
    if name == "mass" and value > 1e12:
        raise JaxstochError(
            f"The target mass is in solar masses, and {value:g} looks like grams: divide it by 1.988e33."
        )
    return math.log(value) if kind.logarithmic else value
