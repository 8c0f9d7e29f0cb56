"""What is compared and timed on a GPU: each kind of wide work, and the main results. It needs no other data.

With JAX_NUM_CPU_DEVICES=2 and no GPU, `stand_in` makes JAX's default device count as one, and the other as the host.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

import jaxstoch as js
from jaxstoch.boundary import devices

RADII = np.linspace(0, 6, 200)
FLOAT32 = 1e-3  # the same runs, rounded otherwise: a few of them change their bin


def stand_in(memory=12 * 2**30):
    if jax.default_backend() == "cpu" and jax.device_count() == 2:
        gpu, host = jax.devices()
        devices.memory_of = lambda device: memory * (device == gpu)
        devices.machine = lambda: devices.Placement(host, (gpu,), memory)


def key():
    return np.array([0, 2210], np.uint32)


def paper(precision=None, **options):
    """The paper's process, which is solved once for each choice of a device."""
    return _paper(jax.config.jax_default_device, precision or js.Precision(), **options)


@cache
def _paper(device, precision, **options):
    return js.process(js.background(js.HubbleTailored(), precision), 35.0, 42.0, **options)


def bump():
    return js.catalogue("mishra-sahni")


def log_normal():
    return js.log_normal(0.0085, 0.5, 1e13)


def peak_of(model):
    return js.power_spectrum(js.background(model), np.geomspace(1e11, 1e15, 256)).max()


def threshold_of(width):
    return js.collapse_threshold(RADII, jax.numpy.exp(-((RADII / width) ** 2)))


def small_fit(_):
    priors = {"amplitude": ("log", 1e-7, 1e-3), "width": 1.0, "k_peak": 1e3}
    result = js.fit(js.log_normal, priors, limits="mu", chains=2, effective_samples=200, progress=False)
    return np.log(result.samples["amplitude"]).mean()


class Work(NamedTuple):
    """`result` of so many units: a `small` number that an accelerator still takes, or a `large` one to time."""

    unit: str
    small: int
    large: int
    rtol: float
    result: Callable


WIDE = {
    "direct, clock kicks": Work("run", 2**19, 2**26, FLOAT32, lambda n: js.direct(paper(), key(), n, [-0.5, 0, 1]).p),
    "direct, inflaton kicks": Work(
        "run", 2**19, 2**26, FLOAT32, lambda n: js.direct(paper(kicks="inflaton"), key(), n, [-0.5, 0, 1]).p
    ),
    "importance": Work("run", 2**19, 2**26, FLOAT32, lambda n: js.importance(paper(), key(), n, 1.0, 0.1).p),
    "line sampling": Work("run", 2**12, 2**17, 1e-6, lambda n: js.sample_tail(paper(), key(), n, 1.0).p),
    "full theory": Work("run", 256, 2**14, 1e-6, lambda n: np.median(js.full_sample(paper(), key(), n))),
    "profiles": Work(
        "patch", 2**15, 2**20, 1e-2, lambda n: js.profile_tail(paper(kicks="inflaton"), key(), n, 1.2e-13, 0.55).p
    ),
    "modes": Work("mode", 4096, 2**16, 1e-8, lambda n: js.power_spectrum(paper().background, np.geomspace(1, 1e18, n))),
    "paths": Work("path", 256, 512, 1e-7, lambda n: js.most_probable_path(paper(), np.linspace(0.1, 2, n)).xi_squared),
    "grid": Work("point", 1024, 2048, 1e-8, lambda n: js.log_density(paper(js.Precision(grid_points=n)), 1.0)),
    "waves": Work(
        "frequency", 1024, 2**14, 1e-8, lambda n: js.induced_waves(log_normal(), np.geomspace(1e-4, 0.03, n))
    ),
    "non-Gaussian waves": Work(
        "frequency", 4, 128, 1e-4, lambda n: js.induced_waves(log_normal(), np.geomspace(1e-3, 0.03, n), f_nl=2.0)
    ),
    "field equation": Work("model", 1, 1, 1e-3, lambda n: js.mass_function(bump(), "field").log_f_pbh),
    "simulations of collapse": Work(
        "threshold", 4, 128, 2e-3, lambda n: js.scan_models(threshold_of, np.linspace(0.8, 1.2, n))
    ),
    "batch of models": Work(
        "model", 8, 1024, 1e-7, lambda n: js.scan_models(peak_of, js.HubbleTailored(n2=np.linspace(34, 35, n)))
    ),
    "a fit's particles": Work("fit", 1, 1, 0.05, small_fit),  # its chains part at the first rounding
}


def gradient():
    return jax.jit(jax.grad(lambda height: js.mass_function(bump().replace(A=height)).log_f_pbh))(1.17e-3)


# With the tolerance of each. The bump magnifies a rounding of its background 1e5 times.
MAIN = {
    "background": (lambda: js.background(bump()).usr, 1e-6),
    "spectrum": (lambda: js.spectrum(js.background(bump())).peak_power, 1e-5),
    "cmb": (lambda: js.cmb(bump()).n_s, 1e-7),
    "path": (lambda: js.most_probable_path(paper(), 1.0).xi_squared, 1e-7),
    "density": (lambda: js.log_density(paper(), [-1.0, 1.0, 3.0]), 1e-7),
    "abundance": (lambda: js.abundance(bump()).log_f_pbh, 1e-4),
    "compaction": (lambda: js.mass_function(bump()).log_f_pbh, 1e-4),
    "relativity": (lambda: js.mass_function(bump(), "relativity").log_f_pbh, 1e-2),
    "threshold": (lambda: threshold_of(1.0), 2e-3),
    "waves": (lambda: js.induced_waves(bump(), 1e-3), 1e-4),
    "distortion": (lambda: js.mu_distortion(bump()), 1e-5),
    "peak power": (lambda: js.with_peak_power(bump(), "A", 0.006).params["A"], 1e-8),
    "gradient": (gradient, 1e-3),
}
