"""Damped Gauss–Newton steps, and what would help where they stop short."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..base.status import Status
from .solve import Point, Problem
from .targets import TARGETS
from .valley import returned

_LONGEST = 0.5  # no step changes a parameter by more than this share of its size
_SHORTEST = 1e-4  # give up once only this share of Newton's step is trusted
_BISECTIONS = 25
_NEAR_CMB = math.log(1e8)  # ln of a mass in M☉, whose peak has its dip near the pivot
# What must be held still to get past each obstacle.
_HELD = {Status.AFTER_EQUALITY: "mass", Status.PEAK_OUTSIDE: "mass", Status.NOT_PERTURBATIVE: "peak"}


class Search(NamedTuple):
    """The closest point; whether it is stuck there rather than out of solves; and the last failure on the way."""

    best: Point
    stuck: bool
    obstacle: Status
    noisy: bool = False  # the target is met only to ten times its tolerance, as the model's values are no smoother


def _newton_step(residual: np.ndarray, jacobian: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The least-squares step, with each parameter measured by its effect: their scales may differ wildly."""
    unit = size / np.maximum(np.linalg.norm(jacobian, axis=0) * size, 1.0)
    return -unit * np.linalg.lstsq(jacobian * unit, residual, rcond=1e-7)[0]


def black_holes_first(problem: Problem, start: Point) -> Problem | None:
    """The problem with its CMB targets left open, if the peak must first be moved off the CMB's scales.

    Its dip and ripples there give slopes that lead nowhere.
    """
    cmb = {name: goal for name, goal in problem.goals.items() if TARGETS[name].stage in ("background", "cmb")}
    if not (cmb and "mass" in problem.goals and problem.goals["mass"].high < _NEAR_CMB < start.values["mass"]):
        return None
    opened = {name: goal._replace(low=-math.inf, high=math.inf) for name, goal in cmb.items()}
    return replace(problem, goals=problem.goals | opened)


def search_from(problem: Problem, evaluate: Callable[[np.ndarray], Point], start: Point, budget: int) -> Search:
    """Descend. Where one parameter falters on a ripple or a jump, close in between two trials on either side."""
    points = [start]

    def kept(x: np.ndarray) -> Point:
        points.append(evaluate(x))
        return points[-1]

    def brackets() -> list[tuple[Point, Point]]:
        """The one with the lowest peaks first."""
        usable = sorted((each for each in points if each.mismatch < math.inf), key=lambda each: each.x[0])
        pairs = [pair for pair in pairwise(usable) if pair[0].residual[0] * pair[1].residual[0] < 0]
        pairs.sort(key=lambda pair: pair[0].values["peak"] + pair[1].values["peak"])
        return pairs if start.x.size == start.residual.size == 1 else []

    search = _descend(problem, kept, start, budget, lambda: bool(brackets()))
    if not (search.stuck and (pairs := brackets())):
        return search
    for low, high in pairs:
        if _close_in(kept, low, high, min(_BISECTIONS, budget + 1 - len(points))):
            break
    best = min(points, key=lambda each: (not each.reached, each.mismatch))
    if best.nearly and not best.reached:
        return Search(best, False, Status.OK, noisy=True)
    return Search(best, not best.reached and len(points) <= budget, search.obstacle)


def _close_in(evaluate: Callable[[np.ndarray], Point], low: Point, high: Point, budget: int) -> bool:
    """Newton's steps from the nearer end while they stay inside and pay; else chords and halves by turns."""
    paid, failed = True, 0
    for count in range(budget):
        near, width = min(low, high, key=lambda each: each.mismatch), high.x - low.x
        x = near.x - near.residual / (near.jacobian[0, 0] or math.nan)
        if failed or not (paid and low.x < x < high.x):
            share = 0.5 if count % 2 else low.residual / (low.residual - high.residual)
            x = low.x + width * ((0.5 + 0.382 * failed) % 1 if failed else share)
        if (point := evaluate(x)).reached or failed > 3 or abs(width) < 1e-12 * abs(x):
            return point.reached
        if near.nearly and point.mismatch > near.mismatch:  # what is left is the noise of the solvers
            return True
        if point.mismatch < math.inf:
            low, high = (point, high) if point.residual[0] * low.residual[0] > 0 else (low, point)
        paid, failed = point.mismatch < near.mismatch / 2, (failed + 1) * (point.mismatch == math.inf)
    return False


def _descend(
    problem: Problem, evaluate: Callable[[np.ndarray], Point], best: Point, budget: int, bracketed: Callable[[], bool]
) -> Search:
    """Step until the targets are met, the solves run out, no step helps, or one fails beside a bracket."""
    least_size = np.where(best.x == 0, 1.0, 1e-3 * np.abs(best.x))

    def step_from(point: Point) -> np.ndarray:
        size = np.maximum(np.abs(point.x), least_size)
        step = _newton_step(point.residual, point.jacobian, size)
        return step / max(1.0, np.abs(step / size).max() / _LONGEST)

    trust, obstacle = 1.0, Status.OK
    while not best.reached:
        step = step_from(best)
        promised = best.mismatch - np.linalg.norm(best.residual + best.jacobian @ step)
        if not promised > 1e-6 * best.mismatch or trust < _SHORTEST:
            return Search(best, True, obstacle if trust < _SHORTEST else Status.OK)
        if budget <= 0:
            break
        point, budget = evaluate(returned(problem, best, best.x + trust * step)), budget - 1
        obstacle = point.trial.status or obstacle
        if best.mismatch <= point.mismatch < math.inf and len(point.residual) > 1 and budget > 0:
            # A long step along the valley can miss in another way, which the next one mends.
            point, budget = evaluate(returned(problem, point, point.x + trust * step_from(point))), budget - 1
        if point.mismatch < best.mismatch:
            best, trust = point, min(1.0, 2 * trust)
        elif bracketed():
            return Search(best, True, obstacle)
        else:
            trust /= 3
    return Search(best, False, obstacle)


def helpful_parameters(problem: Problem, search: Search) -> list[str]:
    """Up to three fixed parameters with which a linear step would close most of the gap, the least changed first."""
    model = problem.at(search.best.x)
    others = [name for name in model.parameters() if name not in problem.free]
    wider = replace(problem, model=model, free=(*problem.free, *others))
    point = wider.solve(wider.start, search.best.depth)
    residual, jacobian = point.residual, np.nan_to_num(point.jacobian)
    if held := _HELD.get(search.obstacle):
        residual, jacobian = np.append(residual, 0.0), np.vstack([jacobian, np.nan_to_num(point.slopes[held])])
    sizes, changes = np.where(point.x == 0, 1.0, np.abs(point.x)), {}
    for column, name in enumerate(others, len(problem.free)):
        columns = [*range(len(problem.free)), column]
        step = _newton_step(residual, jacobian[:, columns], sizes[columns])
        change = np.abs(step / sizes[columns])
        closes = np.linalg.norm(residual + jacobian[:, columns] @ step) < 0.3 * np.linalg.norm(residual)
        if closes and change.max() < 10 and np.linalg.norm(jacobian[:, column]) * sizes[column] > 1e-3:
            changes[name] = change.max()
    return sorted(changes, key=changes.__getitem__)[:3]
