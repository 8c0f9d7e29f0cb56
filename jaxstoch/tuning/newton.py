"""Damped Gauss–Newton steps, and what would help where they stop short."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..base.status import Status
from ..models.base import Model
from .probes import peak_restored
from .solve import Point, Problem

_LONGEST = 0.5  # no step changes a parameter by more than this share of its size, so none changes its sign
_LEAST_SIZE = 1e-3  # of its start: a parameter's size is taken as no less, so that it can still pass through 0
_LEAST_TRUST = 1e-4  # the search gives up once only this share of Newton's step is trusted
_LEAST_GAIN = 1e-6  # of the mismatch: a step that promises less is at a minimum
_SINGULAR = 1e-7  # a smaller singular value of the Jacobian is the noise of the solvers
_MOST_IN_A_BRACKET = 25  # solves: more are needed only where the values are rough
_GOLDEN = 0.382  # steps of this share never come back to the same place
_HELPS_IF_LEFT = 0.3  # a parameter helps if it leaves less than this share of the mismatch,
_HELPS_IF_CHANGE = 10.0  # with no parameter changed by more than so many times its size


class Outcome(NamedTuple):
    """How a search has ended.

    Attributes:
        best: The closest point.
        stuck: Whether no step comes closer, though solves are left.
        obstacle: The last failure on the way.
        noisy: Whether the target is met only to ten times its tolerance, as the model's values are no smoother.
    """

    problem: Problem
    best: Point
    stuck: bool
    obstacle: Status
    noisy: bool

    @property
    def model(self) -> Model:
        """That of the closest point."""
        return self.problem.at(self.best.x)


def _newton_step(residual: np.ndarray, jacobian: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The least-squares step. Each parameter's unit is the change that has an effect of 1, but at most its size."""
    unit = size / np.maximum(np.linalg.norm(jacobian, axis=0) * size, 1.0)
    return -unit * np.linalg.lstsq(jacobian * unit, residual, rcond=_SINGULAR)[0]


def search_from(
    problem: Problem, solve: Callable[[Problem, np.ndarray, float], Point], start: Point, budget: int
) -> Outcome:
    """Step until the targets are met, `budget` solves are spent, no step helps, or one fails beside a sign change."""
    points = [start]
    least_size = np.where(start.x == 0, 1.0, _LEAST_SIZE * np.abs(start.x))

    def solves_left() -> int:
        return budget - (len(points) - 1)

    def visit(x: np.ndarray) -> Point:
        points.append(solve(problem, x, start.depth))
        return points[-1]

    def step_from(point: Point) -> np.ndarray:
        size = np.maximum(np.abs(point.x), least_size)
        step = _newton_step(point.residual, point.jacobian, size)
        return step / max(1.0, np.abs(step / size).max() / _LONGEST)

    best = start
    trust = 1.0  # the share of the step that is taken
    obstacle = Status.OK
    stuck = False
    while not (best.reached or stuck) and solves_left() > 0:
        step = step_from(best)
        promised_mismatch = np.linalg.norm(best.residual + best.jacobian @ step)
        if not promised_mismatch < (1 - _LEAST_GAIN) * best.mismatch:
            stuck = True
            obstacle = Status.OK  # it is a minimum that stops the search
            break
        point = visit(peak_restored(problem, best, best.x + trust * step))
        obstacle = point.trial.status or obstacle
        if best.mismatch <= point.mismatch < math.inf and point.residual.size > 1 and solves_left() > 0:
            # A long step can miss another target than the one that it has met, which the next step corrects.
            point = visit(peak_restored(problem, point, point.x + trust * step_from(point)))
        if point.mismatch < best.mismatch:
            best = point
            trust = min(1.0, 2 * trust)
        else:
            trust /= 3
            stuck = trust < _LEAST_TRUST or _bracket(points) is not None

    bracketed = stuck and _bracket(points) is not None
    if bracketed:
        for count in range(min(_MOST_IN_A_BRACKET, solves_left())):
            if visit(_inside_the_bracket(points, by_chord=count % 2 == 0)).reached:
                break
    best = min(points, key=lambda point: (not point.reached, point.mismatch))
    noisy = bracketed and best.nearly and not best.reached
    stuck = stuck and not (best.reached or noisy) and solves_left() > 0
    return Outcome(problem, best, stuck=stuck, obstacle=obstacle, noisy=noisy)


def _bracket(points: list[Point]) -> tuple[Point, Point] | None:
    """For one parameter and one target, neighbours on either side of a sign change: those with the lowest peaks."""
    usable = [point for point in points if point.mismatch < math.inf and point.jacobian.size == 1]
    usable.sort(key=lambda point: point.x[0])
    brackets = [(low, high) for low, high in pairwise(usable) if low.residual[0] * high.residual[0] < 0]
    return min(brackets, key=lambda ends: ends[0].values["peak"] + ends[1].values["peak"], default=None)


def _inside_the_bracket(points: list[Point], by_chord: bool) -> np.ndarray:
    """The next x: Newton's from the better end, while those steps pay; else the chord's root or the middle."""
    bracket = _bracket(points)
    assert bracket is not None
    low, high = bracket
    better = min(low, high, key=lambda point: point.mismatch)
    last_step_paid = points[-1] is better and better.mismatch < min(point.mismatch for point in points[:-1]) / 2
    if last_step_paid and better.jacobian.any():
        newton = better.x - better.residual / better.jacobian[0]
        if low.x < newton < high.x:
            return newton
    failures = sum(point.mismatch == math.inf and low.x[0] < point.x[0] < high.x[0] for point in points)
    if by_chord and not failures:
        share = low.residual / (low.residual - high.residual)
    else:
        share = (0.5 + _GOLDEN * failures) % 1  # a failure does not narrow the bracket, so try elsewhere
    return low.x + (high.x - low.x) * share


def helpful_parameters(problem: Problem, best: Point) -> list[str]:
    """The fixed parameters with which a linear step would close most of the gap, the least changed first."""
    model = problem.at(best.x)
    fixed = [name for name in model.parameters() if name not in problem.free]
    all_free = replace(problem, model=model, free=(*problem.free, *fixed))
    point = all_free.solve(all_free.start, best.depth)
    sizes = np.where(point.x == 0, 1.0, np.abs(point.x))
    jacobian = np.nan_to_num(point.jacobian)
    changes = {}
    for name in fixed:
        columns = [all_free.free.index(each) for each in (*problem.free, name)]
        step = _newton_step(point.residual, jacobian[:, columns], sizes[columns])
        mismatch = np.linalg.norm(point.residual + jacobian[:, columns] @ step)
        change = np.abs(step / sizes[columns]).max()
        if step[-1] and mismatch < _HELPS_IF_LEFT * point.mismatch and change < _HELPS_IF_CHANGE:
            changes[name] = change
    return sorted(changes, key=lambda name: changes[name])
