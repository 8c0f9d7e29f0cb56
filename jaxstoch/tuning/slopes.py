"""The stages of a solve, each with its derivatives by all the free parameters in one pass.

Slopes are a pytree like the values, with a leading axis of parameters, and None in place of whole numbers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..base.doubts import FATAL, has
from ..base.failures import first_failure
from ..base.precision import Precision
from ..base.status import Status
from ..collapse.criterion import Criterion
from ..compiling.stages import stage
from ..inflation.background import Background
from ..inflation.background_solver import solve_background
from ..inflation.reheating import Reheating, repivoted
from ..inflation.sources import Source, source_of
from ..inflation.spectrum_doubts import spectrum_doubts
from ..models.base import Model
from ..observables.cmb import cmb_of
from ..observables.distortion import mu_on
from ..observables.lisa import BAND, YEARS, snr_in_band
from ..observables.power_lattice import lattice_of
from ..observables.refinement import refined
from ..observables.waves import waves_on

Outputs = tuple[tuple[dict[str, Array], Array], tuple[dict[str, Array], None]]  # values and status; their slopes


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def real_parts(tree: Any) -> Any:
    """The tree with None in place of whole numbers."""
    return jax.tree.map(lambda leaf: leaf if _is_real(leaf) else None, tree)


def _forward(function: Callable[[Any], Any], x: Any, slopes: Any) -> tuple[Any, Any]:
    leaves, tree = jax.tree.flatten(x)

    def of_reals(*reals: Array) -> tuple[Any, Any]:
        rest = iter(reals)
        result = function(jax.tree.unflatten(tree, [next(rest) if _is_real(leaf) else leaf for leaf in leaves]))
        return real_parts(result), result

    def along(*tangents: Array) -> tuple[Any, Any]:
        _, slope, result = jax.jvp(of_reals, tuple(filter(_is_real, leaves)), tangents, has_aux=True)
        return result, slope

    return jax.vmap(along, out_axes=(None, 0))(*jax.tree.leaves(slopes))


def peak_status(source: Source) -> Array:
    """Why a spectrum's peak is no progress, or OK."""
    log_k, log_power, status = source.samples
    doubts = spectrum_doubts(log_k, log_power, source.background)
    return first_failure((status != 0, status), *((has(doubts, flag), Status[str(flag.name)]) for flag in FATAL))


@partial(stage, static_argnums=3)
def background_slopes(model: Model, slopes: Model, reheating: Reheating | None, precision: Precision) -> tuple:
    """The background, with the pivot of this reheating if there is one. What follows serves every kind of model."""

    def solved(model: Model) -> Background:
        bg = solve_background(model, precision)
        return bg if reheating is None else repivoted(bg, model.target_a_s() is not None, reheating)[0]

    return _forward(solved, model, slopes)


@partial(stage, effort="hot")
def source_slopes(bg: Background, slopes: Background) -> tuple[Source, Source, Array]:
    """The spectrum, and its `peak_status`."""
    source, slopes_of_source = _forward(source_of, bg, slopes)
    return source, slopes_of_source, peak_status(source)


@partial(stage, effort="hot")
def black_hole_slopes(source: Source, slopes: Source, criterion: Criterion) -> Outputs:
    """ln of f_PBH, the mean mass and the peak."""

    def outputs(source: Source) -> tuple[dict[str, Array], Array]:
        pbh = criterion.black_holes(source)
        return {"f_pbh": pbh.log_f_pbh, "mass": jnp.log(pbh.mean_mass), "peak": jnp.log(pbh.peak_power)}, pbh.status

    return _forward(outputs, source, slopes)


@partial(stage, effort="hot")
def cmb_slopes(bg: Background, slopes: Background) -> Outputs:
    """The CMB's figures from the modes."""

    def outputs(bg: Background) -> tuple[dict[str, Array], Array]:
        cmb = cmb_of(bg)
        return {
            "cmb_a_s": jnp.log(cmb.a_s),
            "cmb_n_s": cmb.n_s,
            "running": cmb.running,
            "r": jnp.log(cmb.r),
        }, cmb.status

    return _forward(outputs, bg, slopes)


@partial(stage, effort="hot")
def lattice_slopes(source: Source, slopes: Source, frequency: Array, g: Array | None) -> Outputs:
    """ln of μ, of the signal in LISA and of h²Ω at one frequency."""

    def outputs(source: Source) -> tuple[dict[str, Array], Array]:
        lattice = lattice_of(refined(source)[0])
        waves = waves_on(lattice, jnp.append(BAND, frequency), g)
        values = {"mu": mu_on(lattice), "lisa_snr": snr_in_band(waves[:-1], YEARS), "omega_gw": waves[-1]}
        return {name: jnp.log(x + 1e-300) for name, x in values.items()}, source.samples.status

    return _forward(outputs, source, slopes)
