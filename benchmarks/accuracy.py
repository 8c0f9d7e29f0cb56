"""The physics tables of the docs: python -m benchmarks.accuracy [NAME ...]."""

import sys
import warnings

import jax
import numpy as np

import jaxstoch as js

jax.config.update("jax_enable_x64", True)
FREE = {"hubble-tailored": "n2", "higgs-like": "n2", "mishra-sahni": "A", "dalianis": "A", "non-minimal": "mu"}


def peaks():
    print("| model | tuned | Gaussian guess | clock kicks (the paper) | inflaton kicks |\n|---|---|---|---|---|")
    for name, free in FREE.items():
        cells = []
        for options in ({"method": "gaussian"}, {"kicks": "clock"}, {"kicks": "inflaton"}):
            result = js.tune(js.catalogue(name), free, {"f_pbh": 1.0}, **options)
            peak = js.spectrum(js.background(result.model)).peak_power
            cells.append(f"{peak:.3g}" if result.converged else "not reached")
        print(f"| `{name}` | `{free}` | {' | '.join(cells)} |", flush=True)


def full_theory():
    print("| model | full theory | clock kicks | inflaton kicks |\n|---|---|---|---|")
    nodes, weights = np.polynomial.legendre.leggauss(5)
    for name in FREE:
        bg = js.background(js.catalogue(name))
        width = np.sqrt(js.process(bg).variance) / 6
        full = js.full_importance(js.process(bg), jax.random.key(0), 10**5, 1.0, width)
        reduced = [
            np.exp(js.log_density(js.process(bg, kicks=kicks), 1 + width / 2 * nodes)) @ weights / 2
            for kicks in ("clock", "inflaton")
        ]
        print(
            f"| `{name}` | {full.p:.3g} ± {full.relative_error:.0%} | {reduced[0]:.3g} | {reduced[1]:.3g} |", flush=True
        )


def outside_constant_roll():
    bg = js.background(js.catalogue("mishra-sahni"))
    print("mishra-sahni at σ = 0.3.", js.check(js.process(bg, sigma=0.3), jax.random.key(0)).verdict)


def sigma():
    for name in ("hubble-tailored", "mishra-sahni"):
        bg = js.background(js.catalogue(name))
        first = js.process(bg)
        n = np.linspace(20, 45, 5000)
        window = np.interp(np.log(bg.wavenumber(np.array([first.n_ini, first.n_c])) / 0.3), np.log(bg.wavenumber(n)), n)
        for kicks in ("clock", "inflaton"):
            a = js.log_tail(js.process(bg, kicks=kicks), 1.0)
            b = js.log_tail(js.process(bg, *window, sigma=0.003, kicks=kicks), 1.0)
            print(f"{name}, {kicks} kicks: P(ΔN > 1) at σ = 0.003 over that at 0.01 is {np.exp(b - a):.4f}")


def step_error():
    for name in ("hubble-tailored", "mishra-sahni"):
        limit = js.continuum(js.process(js.background(js.catalogue(name))), 1.0)
        print(f"{name}: P(ΔN > 1) with 100 steps over its limit is {np.exp(limit.tail_step_error):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.JaxstochWarning)
    for table in (peaks, full_theory, outside_constant_roll, sigma, step_error):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
            print()
