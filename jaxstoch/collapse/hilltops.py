"""Where the field can be trapped, and a rough count of the black holes that this makes, cheap enough for every result.

A patch that fails to pass a hilltop of V goes on inflating, and from outside it is a black hole (Atal, Garriga and
Marcos-Caballero, arXiv:1905.13202). `field/trapping.py` counts them from the field equation.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.constants import HORIZON_MASS, K_PIVOT, PBH_GROWTH
from ..inflation.background import HILLTOP, LOG_EPS1, Background, node_horizons
from ..inflation.sources import Samples
from ..numerics.arrays import clip, columns, running_max, running_sum, take
from ..numerics.interpolation import locate

# A bubble of comoving radius R makes M ≈ H_i R_i² (Deng and Vilenkin, arXiv:1710.02865), with G = 1. That is twice
# the horizon mass when R re-enters, and is good to a factor of a few.
BUBBLE_MASS = 2.0
LEVEL = HILLTOP[0] + 1e-6  # ε₂ − 2ε₁ on a hilltop; and, with this allowance for rounding, on a flat
_EXIT = 3.0  # e-folds after a hilltop, in which ε₂ tells how fast the field leaves it
_MODES = np.array([[-6.0], [1.0]])  # ln(k/aH) of the longest and the shortest mode that can hold the field back
_SHARP = 6.0  # the ε₂ above which the exit from a hilltop is more like a step than like constant roll
_SLOW = math.log(0.1)  # ε₁ is above this only as inflation ends


def not_downhill(bg: Background) -> Array:
    """Whether V rises, or is flat, along the field's motion at each node of the trajectory."""
    return bg.curve.dy[:, LOG_EPS1] < LEVEL + HILLTOP[1] * jnp.exp(bg.curve.y[:, LOG_EPS1])


def rough_log_f_trapped(bg: Background, samples: Samples) -> Array:
    """ln f_PBH of trapped patches, from the largest ε₂ after any hilltop; −∞ without one.

    In constant roll, a linear curvature of 2/ε₂ traps the field; after a step, 1/ε₂ does.
    """
    n, eps2, log_k = bg.curve.x, bg.curve.dy[:, LOG_EPS1], node_horizons(bg) + math.log(K_PIVOT)
    at_hilltop = running_max(jnp.where(not_downhill(bg), log_k, -jnp.inf))
    leaving = (log_k - at_hilltop < _EXIT) & (eps2 > 0) & (n < bg.n_end) & (bg.curve.y[:, LOG_EPS1] < _SLOW)
    so_far = running_sum(jnp.exp(samples.log_power[:-1]) * (samples.log_k[1:] - samples.log_k[:-1]))
    longer, all_that_count = columns(take(so_far, locate(samples.log_k, log_k + _MODES, so_far.size)), 0)
    action = 1 / ((all_that_count - longer) * (eps2 / 2 * clip(eps2 / _SHARP, 1.0, 2.0)) ** 2)
    # The bubbles have about the size of the Hubble radius at the hilltop.
    log_growth = math.log(BUBBLE_MASS * PBH_GROWTH / math.sqrt(HORIZON_MASS)) + at_hilltop
    return jnp.where(leaving, log_growth - (action + jnp.log(4 + 2 * math.pi * action)) / 2, -jnp.inf).max()
