"""Damped Gauss–Newton steps, and what would help where they stop short."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..base.status import Status
from .probes import peak_restored
from .solve import Point, Problem

_LONGEST = 0.5  # no step changes a parameter by more than this share of its size, so none changes its sign
_SHORTEST = 1e-4  # the search gives up once only this share of Newton's step is trusted
_LEAST_GAIN = 1e-6  # of the mismatch: a step that promises less is at a minimum
_SINGULAR = 1e-7  # a smaller singular value of the Jacobian is the noise of the solvers
_IN_A_BRACKET = 25  # solves: more are needed only where the values are rough
_GOLDEN = 0.382  # steps of this share never come back to the same place
_CLOSES, _MOST_CHANGE = 0.3, 10.0  # a parameter helps if it leaves this share of the gap, and changes no more than this


class Search(NamedTuple):
    """The closest point; whether it is stuck there rather than out of solves; and the last failure on the way."""

    best: Point
    stuck: bool
    obstacle: Status
    noisy: bool = False  # the target is met only to ten times its tolerance, as the model's values are no smoother


def _newton_step(residual: np.ndarray, jacobian: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The least-squares step, with each parameter measured by its effect: their scales may differ wildly."""
    unit = size / np.maximum(np.linalg.norm(jacobian, axis=0) * size, 1.0)
    return -unit * np.linalg.lstsq(jacobian * unit, residual, rcond=_SINGULAR)[0]


def search_from(problem: Problem, evaluate: Callable[[np.ndarray], Point], best: Point, budget: int) -> Search:
    """Step until the targets are met, the solves run out, no step helps, or one fails beside a sign change."""
    points, least_size = [best], np.where(best.x == 0, 1.0, 1e-3 * np.abs(best.x))

    def solved(x: np.ndarray) -> Point:
        points.append(evaluate(x))
        return points[-1]

    def step_from(point: Point) -> np.ndarray:
        size = np.maximum(np.abs(point.x), least_size)
        step = _newton_step(point.residual, point.jacobian, size)
        return step / max(1.0, np.abs(step / size).max() / _LONGEST)

    trust, obstacle, stuck = 1.0, Status.OK, False
    while not (best.reached or stuck) and len(points) <= budget:
        step = step_from(best)
        if not np.linalg.norm(best.residual + best.jacobian @ step) < (1 - _LEAST_GAIN) * best.mismatch:
            stuck, obstacle = True, Status.OK
            break
        point = solved(peak_restored(problem, best, best.x + trust * step))
        obstacle = point.trial.status or obstacle
        if best.mismatch <= point.mismatch < math.inf and point.residual.size > 1 and len(points) <= budget:
            # A long step can miss in another way than it started from, which the next one mends.
            point = solved(peak_restored(problem, point, point.x + trust * step_from(point)))
        if point.mismatch < best.mismatch:
            best, trust = point, min(1.0, 2 * trust)
        else:
            trust /= 3
            stuck = trust < _SHORTEST or bool(_brackets(points))
    for count in range(min(_IN_A_BRACKET, budget + 1 - len(points)) if stuck and _brackets(points) else 0):
        if solved(_inside_a_bracket(points, by_chord=count % 2 == 0)).reached:
            break
    best = min(points, key=lambda each: (not each.reached, each.mismatch))
    noisy = stuck and best.nearly and not best.reached and bool(_brackets(points))
    return Search(best, stuck and not (best.reached or noisy) and len(points) <= budget, obstacle, noisy)


def _brackets(points: list[Point]) -> list[tuple[Point, Point]]:
    """For one parameter and one target, the trials on either side of a sign change, lowest peaks first."""
    usable = sorted(
        (each for each in points if each.mismatch < math.inf and each.jacobian.size == 1), key=lambda each: each.x[0]
    )
    pairs = [pair for pair in pairwise(usable) if pair[0].residual[0] * pair[1].residual[0] < 0]
    return sorted(pairs, key=lambda pair: pair[0].values["peak"] + pair[1].values["peak"])


def _inside_a_bracket(points: list[Point], by_chord: bool) -> np.ndarray:
    """Newton's step from the nearer end, while those pay; else the chord's or a half, away from any failures."""
    low, high = _brackets(points)[0]
    near = min(low, high, key=lambda each: each.mismatch)
    newton = near.x - near.residual / (near.jacobian[0] if near.jacobian.any() else math.nan)
    if (
        points[-1] is near
        and low.x < newton < high.x
        and near.mismatch < min(each.mismatch for each in points[:-1]) / 2
    ):
        return newton
    failed = sum(each.mismatch == math.inf and low.x[0] < each.x[0] < high.x[0] for each in points)
    chord = low.residual / (low.residual - high.residual)
    return low.x + (high.x - low.x) * (chord if by_chord and not failed else (0.5 + _GOLDEN * failed) % 1)


def helpful_parameters(problem: Problem, best: Point) -> list[str]:
    """The fixed parameters with which a linear step would close most of the gap, the least changed first."""
    model, count, changes = problem.at(best.x), len(problem.free), {}
    wider = replace(problem, model=model, free=tuple(dict.fromkeys([*problem.free, *model.parameters()])))
    point = wider.solve(wider.start, best.depth)
    sizes, jacobian = np.where(point.x == 0, 1.0, np.abs(point.x)), np.nan_to_num(point.jacobian)
    for column in range(count, sizes.size):
        own = [*range(count), column]
        step = _newton_step(point.residual, jacobian[:, own], sizes[own])
        if step[-1] and np.linalg.norm(point.residual + jacobian[:, own] @ step) < _CLOSES * point.mismatch:
            changes[wider.free[column]] = np.abs(step / sizes[own]).max()
    return sorted((name for name in changes if changes[name] < _MOST_CHANGE), key=changes.__getitem__)
