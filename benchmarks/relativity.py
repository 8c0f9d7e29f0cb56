"""The tables of docs/relativity.md: python -m benchmarks.relativity [SECTION ...]."""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.optimize import curve_fit

import jaxstoch as js
from jaxstoch.collapse.relativity.misner_sharp import advanced, first_slice, fluid_at, step_size
from jaxstoch.collapse.relativity.profile import checked_profile
from jaxstoch.collapse.relativity.threshold import bracketed
from jaxstoch.collapse.relativity.window import RADII, sinc, table
from jaxstoch.cosmology.thermal_history import epoch
from jaxstoch.models.catalogue import CATALOGUE
from tests.reference_relativity import critical_compaction, maxima_in_a_box, number_density

from .harness import row

jax.config.update("jax_enable_x64", True)
R = np.linspace(0, 6, 400)
GAUSSIAN = np.exp(-(R**2))
G = 106.75


def thresholds():
    row("ζ = μ exp(−r²)", f"{js.collapse_threshold(R, GAUSSIAN, rtol=1e-4):.4f}")
    far = np.linspace(0, 40, 800)
    row("ζ = μ sin(r)/r", f"{js.collapse_threshold(far, np.sinc(far / np.pi), rtol=1e-4):.4f}")
    for q in (0.5, 1, 2, 4):
        row(f"K(R), q = {q}", f"{critical_compaction(partial(js.collapse_threshold, rtol=2e-4), q):.4f}")


def _threshold_on(points):
    profile = checked_profile(R, GAUSSIAN, jnp.asarray(G), points)
    return profile, bracketed(profile.universe, profile.zeta, jnp.array(0.796), jnp.array(1e-3), jnp.array(1e-7))


def convergence():
    found = []
    for points in (64, 128, 256, 512):
        bracket = _threshold_on(points)[1]
        runs = [
            js.simulate_collapse(R, mu * GAUSSIAN, precision=js.Precision(collapse_points=points)) for mu in (0.7, 0.9)
        ]
        found.append(float(bracket.factor))
        row(
            f"{points} points",
            f"{bracket.factor:.7f} ± {bracket.width / 2:.0e}",
            *(f"{run.error:.1e}" for run in runs),
            f"{runs[1].mass:.5g}",
        )
    print("orders:", np.log2(np.abs(np.diff(found)[:-1] / np.diff(found)[1:])).round(1))


@jax.jit
def highest_log_density(universe, zeta):
    """ln ρ at the centre when it bounces, in fixed units."""

    def going(state):
        now, has_contracted, _ = state
        return ~(has_contracted & (now.theta[0] > 0)) & jnp.isfinite(now.n)

    def step(state):
        now, has_contracted, highest = state
        now = advanced(universe, now, step_size(universe, now))
        has_contracted |= now.theta[0] < 0
        highest = jnp.where(has_contracted, jnp.maximum(highest, 4 / 3 * now.log_entropy[0] - 4 * now.n), highest)
        return now, has_contracted, highest

    return lax.while_loop(going, step, (first_slice(universe, zeta), False, -jnp.inf))[2]


def exponent():
    """The highest density goes as (deficit)^(−2γ), with a correction in the size of the bounce, (deficit)^γ.

    The runs within 1e-5 of the threshold are undecided, so its place among them is fitted too.
    """

    def law(deficit, gamma, level, correction, millionths):
        deficit = deficit + 1e-6 * millionths
        return level - 2 * gamma * np.log(deficit) + correction * deficit**gamma

    deficits = np.geomspace(1e-5, 1e-2, 13)
    for points in (256, 512):
        profile, bracket = _threshold_on(points)
        below = jnp.exp(bracket.dispersed) * profile.zeta
        highest = np.array([highest_log_density(profile.universe, (1 - deficit) * below) for deficit in deficits])
        for last in (13, 9):
            gamma, *_, millionths = curve_fit(law, deficits[:last], highest[:last], p0=[0.3, 0, 0, 5])[0]
            slope = (highest[0] - highest[4]) / np.log((deficits[4] + 1e-6 * millionths) / (1e-5 + 1e-6 * millionths))
            row(
                f"{points} points, deficits up to {deficits[last - 1]:.0e}",
                f"γ = {gamma:.4f}",
                f"bare slope {slope / 2:.3f}",
            )


def crossover():
    """The compaction is that of the plasma: 3(1 + w)/(5 + 3w) in place of radiation's 2/3."""

    finer = js.Precision(collapse_points=256)

    def compaction(log_k):
        def factor_of(r, zeta):
            return js.collapse_threshold(r * np.exp(-log_k), zeta, g=None, rtol=2e-3, precision=finer)

        w = fluid_at(jnp.asarray(log_k), None).expansion(jnp.zeros(())).w
        return critical_compaction(factor_of, 1), float(3 * (1 + w) / (5 + 3 * w) * 3 / 2)

    in_radiation = critical_compaction(js.collapse_threshold, 1)
    for log_k in np.arange(14.25, 16.1, 0.25):
        value, of_plasma = compaction(log_k)
        mass = np.exp(epoch(jnp.asarray(log_k), None).log_mass)
        row(f"{mass:.2g} M☉", f"{value / in_radiation - 1:+.1%}", f"{value * of_plasma / in_radiation - 1:+.1%}")


def boxes(count=120):
    x = np.linspace(0, 12, 2400)
    window = partial(np.interp, xp=x, fp=np.asarray(sinc(x, RADII) @ table().weights[0]), right=0.0)
    found, volumes = zip(*(maxima_in_a_box(window, 0.5, seed) for seed in range(count)), strict=True)
    heights = np.concatenate(found)

    def black_holes(amplitude):
        return js.mass_function(js.log_normal(amplitude, 0.5, 1e13), "relativity", g=G)

    action = 0.01 * js.critical_patch(js.log_normal(0.01, 0.5, 1e13), g=G).xi_squared
    for sigmas in (4, 4.5, 5):
        ours = number_density(black_holes(action / sigmas**2), float(js.horizon_mass(1e13, G))) * sum(volumes)
        counted = (heights > sigmas).sum()
        row(f"above {sigmas}σ", f"{counted}", f"{ours:.0f}", f"{ours / counted:.2f} ± {ours / counted**1.5:.2f}")


def log_normals():
    for width in (0.1, 0.5, 1.0):
        spectrum = js.log_normal(0.01, width, 1e13)
        amplitude = 0.01 * js.theory_error(spectrum, criterion="relativity", g=G).factor
        result = js.mass_function(js.log_normal(amplitude, width, 1e13), "relativity", g=G)
        action = 0.01 * js.critical_patch(spectrum, g=G).xi_squared
        others = js.theory_error(spectrum, g=G)
        ratios = (f"{0.01 * factor / amplitude:.2f}" for factor in (others.factor, others.peaks))
        row(f"{width}", f"{action:.4f}", f"{amplitude:.5f}", f"{result.mean_mass:.3g}", f"{result.width:.3f}", *ratios)


def actions():
    sources = {
        "f_nl=2.5": (js.log_normal(0.006, 0.5, 1e13), {"f_nl": 2.5}),
        "f_nl=-0.5": (js.log_normal(0.01, 0.5, 1e13), {"f_nl": -0.5}),
        "eps2=1": (js.log_normal(0.006, 0.5, 1e13), {"eps2": 1.0}),
        **{name: (js.catalogue(name), {}) for name in ("mishra-sahni", "dip", "upward-step", "dalianis")},
        "n2=34.8": (js.HubbleTailored(n2=34.8), {}),
    }
    for name, (source, keywords) in sources.items():
        row(name, f"{js.critical_patch(source, g=G, **keywords).xi_squared:.2f}")


def catalogue():
    """The peak of P_R for f_PBH = 1 by relativity, and what each other method needs over that."""

    def factor(source, **keywords):
        try:
            return js.theory_error(source, field=False, **keywords).factor
        except js.JaxstochError:
            return np.nan

    for name in CATALOGUE:
        bg = js.background(js.catalogue(name))
        try:
            ours = js.theory_error(bg, criterion="relativity")
        except js.JaxstochError as error:
            row(f"`{name}`", error.status.name)
            continue
        result, usual = ours.mass_function, js.theory_error(bg, field=True, key=jax.random.key(0))
        others = factor(bg, criterion="relativity"), usual.factor, usual.field, usual.peaks, usual.delta_n
        others += (usual.profiles,)
        row(
            f"`{name}`",
            f"{result.f_pbh:.3g}",
            f"{ours.factor * result.peak_power:.5f} ± {ours.relative_error:.1%}",
            *(f"{other / ours.factor:.2f}" for other in others),
            f"{usual.mass_function.mean_mass / result.mean_mass:.2f}",
            f"{result.window_error:+.1%}",
        )


if __name__ == "__main__":
    js.use_cache()
    warnings.simplefilter("ignore", js.JaxstochWarning)
    for section in (thresholds, convergence, exponent, crossover, boxes, log_normals, actions, catalogue):
        if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
            section()
            print()
