"""The field equation's probabilities against a plain three-dimensional lattice: python -m benchmarks.lattice [BOXES].

The lattice shares only the background and the linear modes with the package. It evolves φ itself, with the model's
own V and Runge–Kutta steps, from a random vacuum, and counts the points at which the compaction exceeds a threshold.
"""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

import jaxstoch as js
from jaxstoch.inflation.background import log_hubble_pivot
from jaxstoch.inflation.mesh import mesh_of
from jaxstoch.inflation.mode_equation import mode_functions

jax.config.update("jax_enable_x64", True)
SIDE, SPACING, SHORTEST = 64, 0.4, 4.0  # points; and h and the largest k, in units of the peak's k
DEPTH, EFOLDS, STEPS = 8.0, 8.0, 320  # k/aH of the peak at the start, and how long the evolution lasts
RADIUS, THRESHOLDS = 1.5, np.array([0.35, 0.45, 0.55])
# Strong enough to count events.
MODELS = {
    "mishra-sahni": js.catalogue("mishra-sahni").replace(A=1.17017e-3),
    "dip": js.catalogue("dip").replace(A=1.60052e-3),
}


@partial(jax.jit, static_argnums=0)
def evolved(potential, params, phi, speed, gradients):
    """`gradients` holds 1/(h aH)² at the start, the middle and the end of each step."""
    slope = jnp.vectorize(jax.grad(lambda x: jnp.log(potential(x, params))))

    def rate(phi, speed, weight):
        padded, around = jnp.pad(phi, 3, "wrap"), 0.0
        for axis in range(3):
            for shift, c in zip((1, 2, 3), (3 / 2, -3 / 20, 1 / 90), strict=True):
                for start in 3 + np.outer([shift, -shift], np.eye(3, dtype=int)[axis]):
                    around += c * (jax.lax.slice(padded, start, start + SIDE) - phi)
        return speed, weight * around - (3 - speed**2 / 2) * (speed + slope(phi))

    def stage(state, row):
        (y, last, total), (weight, ahead, share) = state, row
        last = rate(*(a + ahead * b for a, b in zip(y, last, strict=True)), weight)
        return (y, last, tuple(a + share * b for a, b in zip(total, last, strict=True))), None

    def step(y, weights):
        rows = weights[np.array([0, 1, 1, 2])], *(EFOLDS / STEPS * np.array([[0, 3, 3, 6], [1, 2, 2, 1]]) / 6)
        return jax.lax.scan(stage, (y, y, y), rows)[0][2], None

    return jax.lax.scan(step, (phi, speed), gradients)[0][0]


def counted(model, bg, k_peak, boxes):
    """For each box, the share of points above each threshold and behind the hilltop; and the same in linear theory."""
    track = np.linspace(float(bg.n_start), float(bg.n_end), 200_001)
    start = np.interp(np.log(k_peak / DEPTH), np.log(bg.wavenumber(track)), track)
    times = start + EFOLDS / STEPS * (np.arange(STEPS)[:, None] + np.array([0, 0.5, 1]))
    gradients, clock = (k_peak / SPACING / bg.wavenumber(times)) ** 2, CubicSpline(-bg.phi(track), track)

    axis = 2 * np.pi * np.fft.fftfreq(SIDE, SPACING)
    k, where = np.unique(np.sqrt(sum(np.meshgrid(*[axis**2] * 3))).round(9), return_inverse=True)
    k, kept = np.maximum(k, k[1]), (k > 0) & (k < SHORTEST)
    log_k, cell = np.log(k * k_peak / 0.05), np.sqrt(kept * 2 * np.pi**2 / (k * SIDE * SPACING) ** 3)

    def modes(n):
        u, du = (np.asarray(x) for x in mode_functions(bg, mesh_of(bg), jnp.asarray(log_k), jnp.full(k.size, n)))
        scale = cell * np.exp(log_k + float(log_hubble_pivot(bg)) - n) / (2 * np.pi)
        return (scale * u)[where], (scale * (du - u))[where]

    def window(x):
        return 3 * (np.sin(x) - x * np.cos(x)) / x**3

    speed = -np.sqrt(2 * float(bg.eps1(start)))
    first, last = modes(start), modes(start + EFOLDS)[0] / np.sqrt(2 * float(bg.eps1(start + EFOLDS)))
    x = k * RADIUS
    kernel, levels = (x**2 * window(x) / 3 * window(x / np.sqrt(3)))[where], 1 - np.sqrt(1 - 1.5 * THRESHOLDS)
    kernel[0, 0, 0] = 0

    def above(zeta):
        return (np.fft.ifftn(np.fft.fftn(zeta) * kernel).real.reshape(-1, 1) > levels).mean(0)

    for seed in range(boxes):
        noise = np.tensordot([1, 1j], np.random.default_rng(seed).normal(size=(2, SIDE, SIDE, SIDE)), 1)
        delta, rate, linear = (SIDE**3 * np.fft.ifftn(noise * each).real for each in (*first, last))
        phi = np.asarray(evolved(model.V, model.params, float(bg.phi(start)) + delta, speed + rate, gradients))
        yield [*above(start + EFOLDS - clock(-phi)), np.mean(phi > float(bg.phi(bg.n_hilltop))), *above(linear)]


def shown(mean, error):
    return f"{mean:.2e} ± {error / mean:.0%}" if mean else "none"


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.JaxstochWarning)
    boxes = int(sys.argv[1]) if sys.argv[1:] else 48
    print("| model | event | lattice | cdf(−ξ) | with the prefactor | linear lattice | Gaussian |\n" + "|---" * 7 + "|")
    for name, model in MODELS.items():
        bg = js.background(model)
        k_peak = float(js.spectrum(bg).peak_k)
        patch, trap = js.most_probable_patch(bg, RADIUS / k_peak, THRESHOLDS, prefactor=True), js.trapping(bg)
        shares = np.array(list(counted(model, bg, k_peak, boxes)))
        cells = [shown(*x) for x in zip(shares.mean(0), shares.std(0, ddof=1) / np.sqrt(boxes), strict=True)]
        for i, threshold in enumerate(THRESHOLDS):
            plain, gaussian = np.exp(patch.log_probability[i]), ndtr(-np.sqrt(patch.gaussian_xi_squared[i]))
            ours = f"{plain:.2e} | {plain * np.exp(patch.log_prefactor[i]):.2e}"
            print(f"| `{name}` | C > {threshold} | {cells[i]} | {ours} | {cells[i + 4]} | {gaussian:.2e} |")
        print(f"| `{name}` | trapped | {cells[3]} | {trap.probability:.2e} | | | |", flush=True)
