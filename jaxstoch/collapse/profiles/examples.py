"""Some of the patches that collapse, to look at."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...base.failures import nan_unless
from ...boundary.arguments import public, require_count
from ...boundary.reporting import announce
from ...boundary.stages import stage
from ...inflation.sources import as_source
from ...numerics.precision import Precision
from ...numerics.random import substream
from ..options import as_criterion, takes_criterion_options
from .count import fates
from .criterion import Ready, StochasticProfiles
from .profiles import Profiles, on_mesh, radial_mesh
from .shells import PHI

_POOL = 4096  # runs to choose from
_SPAN = 2.5  # e-folds of radius on each side of the most probable


class CollapsingProfiles(NamedTuple):
    """Patches of the main peak that make black holes, drawn in proportion to their share of f_PBH.

    Attributes:
        patches: Their profiles. If too few runs collapse, the last are NaN.
        most_probable: The profile of least action, at the radius that gives most of f_PBH.
        threshold: C_th at each radius. As the profiles are, it is scaled to Φ = 2/3.
    """

    patches: Profiles
    most_probable: Profiles
    threshold: Array


@public
@takes_criterion_options
def collapsing_profiles(
    source: Any,
    key: Array,
    count: int = 20,
    *,
    precision: Precision | None = None,
    **options: Any,
) -> CollapsingProfiles:
    """Typical collapsing patches of a model, and the most probable one.

    It takes all the keywords of `mass_function(criterion="profiles")`, so that one dict serves both. Those from `runs`
    on, but for `radii` and `dtype`, change nothing here.

    Args:
        source: A model or a background.
        key: A JAX key.
        count: How many patches, up to 100.
        precision: The numerical settings, unless the source is a background.
        **options: The criterion's, as for `mass_function`.

    Returns:
        A `CollapsingProfiles`, with profiles of shape (count, 201) against radii in Mpc.

    Raises:
        JaxstochError: Where `mass_function` would, or for a bare spectrum.
    """
    criterion = as_criterion("profiles", {"key": key, **options})
    count = require_count("count", count, most=100)
    assert isinstance(criterion, StochasticProfiles)
    ready = criterion.ready(as_source(source, precision))
    announce(ready.bins.setting)
    return examples(ready, count)


@partial(stage, static_argnums=1)
def examples(ready: Ready, count: int) -> CollapsingProfiles:
    """As `collapsing_profiles`, from what the criterion has prepared."""
    patches, shells, likeliest, *_ = jax.tree.map(lambda x: x[ready.bins.main], ready.each)
    fate, delays = fates(patches, jnp.arange(_POOL))
    # The largest of ln weight plus Gumbel noise are a draw in proportion to the weights.
    key = jax.random.wrap_key_data(substream(patches.words, _POOL), impl="threefry2x32")
    chosen = lax.top_k(fate.log_f + jax.random.gumbel(key, (_POOL,)), count)[1]
    delays = jnp.column_stack([likeliest.delay, nan_unless(fate.collapsed[chosen][None], delays[:, chosen])])

    radii = patches.radii
    log_radius = jnp.interp(likeliest.place, jnp.arange(radii.phi.size), radii.log_radius)
    log_radius += jnp.linspace(-_SPAN, _SPAN, 201)
    radius, mesh = radial_mesh(shells, jnp.exp(log_radius))
    values = jnp.moveaxis(on_mesh(mesh, delays), 1, 0)
    threshold = jnp.interp(log_radius, radii.log_radius, radii.threshold * PHI / radii.phi)
    result = CollapsingProfiles(Profiles(radius, *values[:, 1:]), Profiles(radius, *values[:, 0]), threshold)
    return nan_unless(ready.bins.setting.status == 0, result)
