"""The kernel of induced waves in radiation (Kohri and Terada, arXiv:1804.08577), summed once into weights.

Ω(k) = ∫∫ K(u, v) P(ku) P(kv), and K does not depend on k. With P as piecewise cubics on a lattice in ln k that
is a quadratic form, whose matrix takes in K's singularity. Far in the infrared, u and v are both large and all but
equal; there it is a single integral over P².
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ...numerics.quadrature import legendre

BELOW, ABOVE = 8, 6.5  # e-folds of the matrix on each side of k. K falls as v⁴, so longer modes add nothing.
_HANDOVER = (4.5, 6.0)  # ln((u + v)/2) over which the single integral takes over
_RESONANCE = math.sqrt(3) - 1


class Blocks(NamedTuple):
    """The blocks of the matrix that are not zero, each half an e-fold wide, and the row and column of each."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def kernel(t: np.ndarray, s: np.ndarray) -> np.ndarray:
    """K in Ω = ∫₀^∞ dt ∫₀¹ ds K P(ku) P(kv), with u = (t + s + 1)/2 and v = (t − s + 1)/2."""
    u, v = (t + s + 1) / 2, (t - s + 1) / 2
    y, product = u**2 + v**2 - 3, 4 * u * v
    logarithm = np.log(np.abs((_RESONANCE - t) * (_RESONANCE + 2 + t) / (3 - s**2)))
    square = (y * logarithm - product) ** 2 + np.where(t > _RESONANCE, (math.pi * y) ** 2, 0.0)
    return (t * (2 + t) * (s**2 - 1) / product * 48 * y / product**3) ** 2 * square / 12


def infrared(log_u: Any) -> Any:
    """The part that the matrix leaves out is ∫ dln u P(ku)² u⁻³ times this: K for u ≫ 1, integrated over s."""
    s, weights = legendre(12)
    moments = [float(weights @ ((1 - s**2) ** 2 * np.log(3 - s**2) ** n)) for n in range(3)]
    big = 2 * log_u + math.log(4) - 2
    return 1.5 * _handed_over(log_u) * ((big**2 + math.pi**2) * moments[0] - 2 * big * moments[1] + moments[2])


def _handed_over(log_u: Any) -> Any:
    z = ((log_u - _HANDOVER[0]) / (_HANDOVER[1] - _HANDOVER[0])).clip(0, 1)
    return z**3 * (10 - 15 * z + 6 * z**2)


def cardinal(t: Any, order: int = 4) -> list[Any]:
    """Lagrange's weights, at 0 ≤ t ≤ 1, of the values at the `order` nearest whole numbers."""
    nodes = range(1 - order // 2, 1 + order // 2)
    return [math.prod((t - m) / (n - m) for m in nodes if m != n) for n in nodes]


def _gauss(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Four nodes in each panel, and their weights."""
    nodes, weights = legendre(4)
    length = (stop - start)[:, None]
    return (start[:, None] + length * nodes).ravel(), (length * weights).ravel()


@cache
def blocks(per_efold: int) -> Blocks:
    """W in Ω = Σ W_ij p_i p_j, for p_i = P(k exp(i/per_efold − BELOW))/per_efold."""
    panel, size, width = 3 / per_efold, int((BELOW + ABOVE) * per_efold), per_efold // 2
    lowest, resonance = 2 / per_efold - BELOW, math.log(_RESONANCE)
    # Panels are even in ln t, and shrink towards the resonance from both sides.
    closing = panel * 0.4 ** np.arange(1, 20)
    before = np.arange(0, lowest - resonance, -panel)
    after = np.arange(panel, _HANDOVER[1] + math.log(2) - resonance + panel, panel)
    edges = resonance + np.sort(np.concatenate([before, -closing, closing, after]))
    log_t, d_log_t = _gauss(edges[:-1], edges[1:])

    first = per_efold * (BELOW - 1)  # u ≥ 1/2, so the rows before this are empty
    matrix = np.zeros((size - first) * size)
    for part in np.array_split(np.arange(log_t.size), -(-(per_efold**2) // 128**2)):  # bounds the memory
        t = np.exp(log_t[part])
        low, high = np.maximum(np.log(t / 2), lowest), np.log((t + 1) / 2)
        count = np.ceil((high - low) / panel).astype(int)
        owner = np.repeat(np.arange(t.size), count)
        step = ((high - low) / count)[owner]
        start = low[owner] + step * (np.arange(owner.size) - (np.cumsum(count) - count)[owner])
        log_v, d_log_v = _gauss(start, start + step)
        owner, v = np.repeat(owner, 4), np.exp(log_v)
        outer = (t * d_log_t[part] * (1 - _handed_over(high)) * per_efold**2)[owner]
        t = t[owner]
        weight = outer * 2 * v * d_log_v * kernel(t, t + 1 - 2 * v)
        (i, in_i), (j, in_j) = (np.divmod((x + BELOW) * per_efold, 1) for x in (np.log(t + 1 - v), log_v))
        corner, across = ((i - 1 - first) * size + j - 1).astype(int), cardinal(in_j)
        for row, share in enumerate(cardinal(in_i)):
            for column in range(4):
                np.add.at(matrix, corner + row * size + column, weight * share * across[column])
    tiles = matrix.reshape(-1, width, size // width, width).swapaxes(1, 2)
    rows, columns = np.nonzero(tiles.any((2, 3)))
    return Blocks(tiles[rows, columns], rows + first // width, columns)
