"""The physics tables of the docs: python -m benchmarks.accuracy [NAME ...]."""

import sys
import warnings
from functools import cache

import jax
import numpy as np

import jaxstoch as js
from jaxstoch.models.catalogue import CATALOGUE

jax.config.update("jax_enable_x64", True)
FREE = {"hubble-tailored": "n2", "higgs-like": "n2", "mishra-sahni": "A", "dalianis": "A", "non-minimal": "mu"}
KEY = jax.random.key(0)


@cache
def tuned(name):
    return js.tune(js.catalogue(name), FREE[name], {"f_pbh": 1.0}, criterion="compaction")


def choices():
    """How much each numerical choice changes the P_R that f_PBH = 1 needs, for every catalogue model that is tuned."""
    counts = ("mode_cells", "table_cells", "grid_points", "peak_modes", "k_per_efold", "radii", "compactions")
    finer = js.Precision(
        1e-12, 0.05, 16384, **{name: 2 * getattr(js.Precision(), name) for name in (*counts, "map_pieces")}
    )
    print("| model | all resolutions doubled | the window's ends by an e-fold | σ = 0.003 | warns |\n|" + "---|" * 5)
    for name in CATALOGUE:
        model = tuned(name).model if name in FREE else js.catalogue(name)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            error = js.theory_error(model)
        if abs(error.factor - 1) > 0.01:
            continue

        def change(model=model, base=error.factor, **keywords):
            return abs(js.theory_error(model, **keywords).factor / base - 1)

        first, last = np.asarray(error.mass_function.window)
        shifts = [(-1, 0), (0, 1), *[(1, 0), (0, -1)] * bool(last - first > 1.2)]
        ends = max(change(n_ini=first + a, n_c=last + b) for a, b in shifts)
        cells = " | ".join(f"{x:.2%}" for x in (change(precision=finer, steps=200), ends, change(sigma=0.003)))
        print(f"| `{name}` | {cells} | {'yes' if caught else 'no'} |", flush=True)


def profiles():
    for name in ("hubble-tailored", "mishra-sahni", "dip"):
        bg = js.background(tuned(name).model if name in FREE else js.catalogue(name))
        base, *others = (
            js.mass_function(bg, "profiles", key=jax.random.key(seed), rtol=0.007, **keywords)
            for seed, keywords in enumerate(({}, {"steps": 512}, {"radii": 256}))
        )
        changes = [
            f"{each.f_pbh / base.f_pbh - 1:+.1%} ± {np.hypot(each.relative_error, base.relative_error):.1%}"
            for each in others
        ]
        print(f"{name}: twice the steps, {changes[0]}; twice the radii, {changes[1]}", flush=True)

    bg, plain = js.background(js.HubbleTailored(n2=34.8)), {"threshold": 0.55, "g": 106.75}
    for keywords in ({"matching": "gaussian"}, {}):
        proc = js.process(bg, 34.2, 42.9, 1000, kicks="inflaton", **keywords)
        tail = js.profile_tail(proc, KEY, 200_000, 1.2e-13, 0.55)
        whole = js.mass_function(bg, "profiles", key=KEY, runs=400_000, **plain | keywords)
        print(keywords, f"tail {tail.p:.4g} ± {tail.error:.1g}, f_PBH {whole.f_pbh:.4g} ± {whole.f_pbh_error:.1g}")
    for n_c in (41.0, 42.0, 43.0, 44.0):
        with_t, without = (
            js.mass_function(bg, "profiles", key=KEY, n_c=n_c, transfer=t, steps=1024, radii=512, rtol=0.03, **plain)
            for t in (True, False)
        )
        print(f"N_c = {n_c}: f_PBH = {with_t.f_pbh:.3g} with T, {without.f_pbh:.3g} without", flush=True)


def plain_count():
    bg = js.background(js.HubbleTailored(n2=34.95))
    biased = js.mass_function(bg, "profiles", key=KEY, runs=10**6)
    plain = js.mass_function(bg, "profiles", key=jax.random.key(1), runs=10**7, biased=False)
    pulls = np.asarray((biased.df_dlnm - plain.df_dlnm) / np.hypot(biased.df_dlnm_error, plain.df_dlnm_error))
    pulls = pulls[np.asarray(plain.hits) >= 30]
    print(
        f"{plain.collapsed:.2g} collapse; f_PBH differs by {biased.f_pbh / plain.f_pbh - 1:+.2%}",
        f"± {np.hypot(plain.relative_error, biased.relative_error):.2%}",
    )
    print(f"{pulls.size} bins: pulls {pulls.mean():.2f} ± {pulls.std():.2f}, the largest {np.abs(pulls).max():.1f}")


def gradients():
    """Reverse mode through the whole pipeline, which takes minutes to compile."""

    def both(a):
        result = js.mass_function(js.catalogue("mishra-sahni").replace(A=a))
        return jax.numpy.stack([result.log_f_pbh, jax.numpy.log(result.mean_mass)])

    a, h = 1.17005e-3, 2e-10
    print("over central differences:", jax.jit(jax.jacrev(both))(a) / ((both(a + h) - both(a - h)) / (2 * h)))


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
    js.use_cache()
    warnings.simplefilter("ignore", js.JaxstochWarning)
    for table in (
        choices,
        profiles,
        plain_count,
        gradients,
        full_theory,
        outside_constant_roll,
        sigma,
        step_error,
    ):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
            print()
