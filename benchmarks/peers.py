"""Time one peer, in the peers' own environment: python peers.py NAME, with JSON on standard input and output."""

import contextlib
import io
import json
import re
import sys
import time
from pathlib import Path

import numpy as np

PARAMS = (7.903587107979402e-11, 1.17e-3, 2.18812, 0.0159)  # the Mishra–Sahni model


def timed(function, repeats=5):
    """The result, and the median time after a first call."""
    result, times = function(), []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return result, float(np.median(times))


def sigway(k, subhorizon=None, superhorizon=None, tolerance=None):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from scipy.interpolate import CubicSpline
    from sigway.ms_solver import SingleFieldSolver
    from sigway.utils import CMB_scale_k

    def potential(phi, v0, height, centre, width):
        return v0 * phi**2 / (0.25 + phi**2) * (1 + height * jnp.exp(-((phi - centre) ** 2) / (2 * width**2)))

    options = {}
    if tolerance is not None:
        options = {
            "N_subhorizon": subhorizon,
            "N_suphorizon": superhorizon,
            "background_solver_opts": {"rtol": 1e-14, "atol": 1e-17},
            "perturbation_solver_opts": {"rtol": tolerance, "atol": tolerance * 1e-3},
        }
    solver = SingleFieldSolver(potential, phi0=3.1, N_CMB_to_end=56.0, **options)
    if tolerance is not None:
        # SIGWAY counts back from its last step, which overshoots ε₁ = 1. Allow for that, or every k is shifted.
        n, _, pi, _ = (np.asarray(x) for x in solver.run_background(jnp.array(PARAMS)))
        solver.N_CMB_to_end += n[-1] - CubicSpline(np.log(pi[-6:] ** 2 / 2), n[-6:])(0.0)
    k = jnp.asarray(k) / 0.05 * CMB_scale_k
    power, seconds = timed(lambda: np.asarray(solver(k, *PARAMS)), 5 if tolerance is None else 2)
    return {"power": power.tolist(), "seconds": seconds}


def primpy(k):
    from primpy.efolds.inflation import InflationEquationsN
    from primpy.events import InflationEvent
    from primpy.initialconditions import SlowRollIC
    from primpy.oscode_solver import solve_oscode
    from primpy.potentials import QuadraticPotential
    from primpy.solver import solve
    from reference import mishra_sahni

    class Bump(QuadraticPotential):
        def V(self, phi):
            return mishra_sahni(phi)[0]

        def dV(self, phi):
            return mishra_sahni(phi)[1]

        def d2V(self, phi):
            return mishra_sahni(phi)[2]

    def spectrum():
        equations = InflationEquationsN(K=0, potential=Bump(Lambda=3e-3))
        events = [InflationEvent(equations, +1, terminal=False), InflationEvent(equations, -1, terminal=True)]
        start = SlowRollIC(equations, phi_i=3.1, N_i=0.0, x_end=200)
        bg = solve(start, events=events, t_eval=np.linspace(0, 200, 100_001), method="DOP853", rtol=1e-12, atol=1e-15)
        bg.calibrate_scale_factor(calibration_method="N_star", N_star=56.0)
        return solve_oscode(bg, np.asarray(k) * bg.a0_Mpc, fac_beg=100, fac_end=1e4).P_s_RST

    power, seconds = timed(spectrum, 1)
    return {"power": power.tolist(), "seconds": seconds}


def pyfpt(mass, phi_start, phi_end, step, runs):
    """First passage in m²φ²/2 on one core. Its drift and diffusion are plain Python, as in its guide."""
    from pyfpt.numerics.importance_sampling_cython import importance_sampling_simulations

    amplitude = mass / (2 * np.pi * 6**0.5)

    def simulate():
        return importance_sampling_simulations(
            phi_start, 100 * phi_start, phi_end, 0.0, 1e3, step, 0.0, runs,
            lambda phi, n: -2 / phi, lambda phi, n: amplitude * phi, bias_type="diffusion", count_refs=False,
        )  # fmt: skip

    (efolds, _), seconds = timed(simulate, 3)
    return {"steps_per_second": float(np.sum(efolds)) / step / seconds, "mean": float(np.mean(efolds))}


def sigway_waves(frequency, s_points, t_points):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from sigway.kernels import RadiationKernel
    from sigway.perturbations import AnalyticPerturbations
    from sigway.spectrum import OmegaGW

    def power(k, amplitude):  # k is 2πf
        return amplitude / jnp.sqrt(np.pi / 2) * jnp.exp(-2 * jnp.log(k / (2 * np.pi * 1.546e-3)) ** 2)

    s, t = jnp.linspace(0, 1, s_points), jnp.geomspace(1e-5, 1e3, t_points)
    model = OmegaGW(AnalyticPerturbations(power, ("A",)), RadiationKernel(), s=s, t=t)
    omega, seconds = timed(lambda: np.asarray(model(jnp.asarray(frequency), 0.016)), 2)
    return {"omega": omega.tolist(), "seconds": seconds}


def pbhstat(k, power, threshold):
    """The time of its Press–Schechter mass function as it is; and that function under our conventions."""
    from pbhstat import constants
    from pbhstat.collapse_stats import PressSchechterModel
    from pbhstat.mass_variance import MassVariance
    from pbhstat.power_spectrum import PowerSpectrum

    k = np.array(k)
    spectrum = PowerSpectrum("custom", k_values=k, P_k_values=np.array(power))

    class Damped(MassVariance):
        def window_function(self, k, radius):
            return super().window_function(k, radius) * super().window_function(k, radius / np.sqrt(3))

    class Quadratic(PressSchechterModel):
        def P(self, compaction, variance):
            root = np.sqrt(np.maximum(1 - 1.5 * compaction, 1e-12))
            return np.where(compaction < 2 / 3, super().P(4 / 3 * (1 - root), variance) / root, 0.0)

    plain = PressSchechterModel(spectrum, MassVariance("realtophat", spectrum, "press"), 4, 0.77)
    seconds = timed(lambda: plain.evaluate(k, 50), 3)[1]
    mass, density = Quadratic(spectrum, Damped("realtophat", spectrum, "press"), 4, threshold).evaluate(k, 2000)
    f, heavier = np.trapezoid(density, np.log(mass)), constants.Meq * constants.keq**2 / 1.40e13
    more = np.sqrt(constants.Meq / heavier) / constants.OmegaCDM / 3.76e8
    mean = np.exp(np.trapezoid(density * np.log(mass), np.log(mass)) / f)
    return {"seconds": seconds, "f_pbh": f / more, "mean_mass": mean / heavier}


def pbhstat_peaks(k, power, threshold):
    """Its peaks theory with our transfer function and constants, for a threshold on the linear compaction."""
    from pbhstat import constants
    from pbhstat.collapse_stats import PeaksTheoryModel
    from pbhstat.mass_variance import MassVariance
    from pbhstat.power_spectrum import PowerSpectrum

    class Damped(MassVariance):
        def window_function(self, k, radius):
            return super().window_function(k, radius) * super().window_function(k, radius / np.sqrt(3))

    k = np.array(k)
    spectrum = PowerSpectrum("custom", k_values=k, P_k_values=np.array(power))
    mass, density = PeaksTheoryModel(spectrum, Damped("realtophat", spectrum, "peaks"), 4, threshold).evaluate(k, 2000)
    f, heavier = np.trapezoid(density, np.log(mass)), constants.Meq * constants.keq**2 / 1.40e13
    mean = np.exp(np.trapezoid(density * np.log(mass), np.log(mass)) / f)
    return {"f_pbh": f * constants.OmegaCDM * 3.76e8 / np.sqrt(constants.Meq / heavier), "mean_mass": mean / heavier}


def spribhos(folder, settings):
    """It is a script, so its settings are replaced in its text. Its threshold is the compaction of a Gaussian K(R)."""
    text = (Path(folder) / "SPriBHoS.py").read_text(encoding="utf-8")
    for name, value in settings.items():
        text, count = re.subn(rf"^{name} = .*", f"{name} = {value}", text, flags=re.MULTILINE)
        assert count == 1, name
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(text, {})
    threshold = re.search(r"resolution is given by: (\S+)", printed.getvalue())[1]
    seconds = re.search(r"--- (\S+) seconds", printed.getvalue())[1]
    return {"threshold": float(threshold), "seconds": float(seconds)}


if __name__ == "__main__":
    peers = sigway, sigway_waves, primpy, pyfpt, pbhstat, pbhstat_peaks, spribhos
    peer = {each.__name__: each for each in peers}[sys.argv[1]]
    print(json.dumps(peer(**json.load(sys.stdin))))
