"""The sections of `python -m benchmarks` on the mass function, relativity, the profiles and the waves."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
from scipy.optimize import newton

import jaxstoch as js
from jaxstoch.boundary.devices import workers
from jaxstoch.collapse.options import as_criterion
from jaxstoch.inflation.sources import as_source
from tests.reference_relativity import from_areal
from tests.reference_waves import HERTZ, TODAY, log_normal, omega

from .harness import SETTINGS, baseline, first_and_later, job, peer, row, seconds

TUNED = 1.17006036e-3  # the A of mishra-sahni that gives f_PBH = 1


def mass_function():
    model, jitted = js.catalogue("mishra-sahni").replace(A=TUNED), jax.jit(js.mass_function)
    took = seconds(partial(jitted, model), 15)
    row("`mishra-sahni` to `mass_function`, jitted", f"{took:.3f} s", f"{took / baseline():,.0f} baseline runs")
    took = seconds(partial(js.mass_function, model))
    row("the same outside `jit`, with its checks", f"{took:.3f} s", f"{took / baseline():,.0f} baseline runs")

    heights, batch = np.linspace(1.1695e-3, 1.1703e-3, 256), jax.jit(jax.vmap(lambda a: jitted(model.replace(A=a))))
    batch, start = batch.lower(heights).compile(), time.perf_counter()
    result = jax.block_until_ready(batch(heights))
    took = (time.perf_counter() - start) / 256
    counts = {js.Status(code).name: int((result.status == code).sum()) for code in np.unique(result.status).tolist()}
    assert np.array_equal(np.isnan(result.log_f_pbh), result.status != 0)
    row(f"a `vmap` over 256 ({counts})", f"{took:.3f} s a model", f"{took / baseline():,.0f} baseline runs")

    k = 1e12 * np.exp(np.linspace(-6, 6, 2000))
    bare = partial(jax.jit(partial(js.mass_function, threshold=0.55, g=106.75)), (k, log_normal(k, 0.016, 0.5)))
    ours, took = bare(), seconds(bare, 50)
    theirs = peer("pbhstat", k=k.tolist(), power=log_normal(k, 0.016, 0.5).tolist(), threshold=0.55)
    gaps = f"f_PBH {ours.f_pbh / theirs['f_pbh'] - 1:+.1e}, mass {ours.mean_mass / theirs['mean_mass'] - 1:+.1e}"
    row(f"a table of 2,000 rows, jitted ({gaps})", f"{took * 1e3:.1f} ms", f"{theirs['seconds'] / took:.0f} × pbhstat")


def peaks_theory():
    """pbhstat has a threshold and M ∝ (C_l − C_l,th)^γ on the linear compaction, so ours are converted to those."""
    k, root = 1e12 * np.exp(np.linspace(-6, 6, 2000)), np.sqrt(1 - 1.5 * 0.55)  # that is dC/dC_l at the threshold
    for area, width in ((0.016, 0.5), (0.008, 0.3), (0.02, 1.0)):
        power = log_normal(k, area, width)
        ours = js.mass_function((k, power), "peaks", threshold=0.55, g=106.75, K=4 / root**0.36)
        theirs = peer("pbhstat_peaks", k=k.tolist(), power=power.tolist(), threshold=4 / 3 * (1 - root))
        gaps = f"f_PBH {ours.f_pbh / theirs['f_pbh'] - 1:+.1%}, mass {ours.mean_mass / theirs['mean_mass'] - 1:+.1%}"
        row(f"peaks theory against pbhstat, A = {area}, Δ = {width}", gaps, "")


def relativity():
    def report(what, function, argument, repeats=15):
        took = seconds(partial(jax.jit(function), argument), repeats)
        row(what, f"{took * 1e3:.1f} ms", f"{took / baseline():,.0f} baseline runs")

    def of_spectrum(amplitude, **keywords):
        return js.mass_function(js.log_normal(amplitude, 0.5, 1e13), "relativity", **keywords)

    report("a Gaussian log-normal, jitted", of_spectrum, 0.0085, 50)
    report("the same with `f_nl`", partial(of_spectrum, f_nl=2.5), 0.004)
    r = np.linspace(0, 6, 200)
    report("`collapse_threshold` to 1e-3, jitted", partial(js.collapse_threshold, r), np.exp(-(r**2)))
    report("`simulate_collapse` with the mass, jitted", partial(js.simulate_collapse, r), 0.85 * np.exp(-(r**2)))
    for name in ("relativity_value", "relativity_gradient", "relativity_stochastic"):
        first_and_later(name, name)


def spribhos():
    """The critical compaction of a Gaussian K(R). For us that is a root, as ζ is not linear in it."""

    def ours():
        return newton(lambda x: float(js.collapse_threshold(*from_areal(x, 1))) - 1, 0.45, x1=0.55, tol=2.5e-4)

    took, published = seconds(ours), 0.4973
    row(f"ours: {ours():.4f} ({ours() / published - 1:+.1e})", f"{took:.2f} s", "")
    folder = SETTINGS.baseline.parent / "files" / "spribhos"
    for points, step in ((60, 0.04), (100, 0.016)):  # with fewer points or longer steps its runs break
        settings = {"N_cheb": points, "dt0": step, "error": 1.25e-4}  # that error is a quarter of its last bracket
        theirs = peer("spribhos", folder=str(folder), settings=settings)
        what = f"SPriBHoS with {settings}: {theirs['threshold']:.4f} ({theirs['threshold'] / published - 1:+.1e})"
        row(what, f"{theirs['seconds']:.0f} s", f"{theirs['seconds'] / took:.0f} × ours")


def numpy_patches(patches, seed, runs=2048):
    """The largest C_l of each patch: the same steps and sums, in plain NumPy."""
    chain, field = patches.chain, patches.chain.field

    def look_up(table, x):
        u = np.clip((x - table.start) * table.per_unit, 0, table.coefficients[0].size - 1e-3)
        return table.coefficients[0][cell := u.astype(np.int32)] + table.coefficients[1][cell] * (u - np.floor(u))

    delays = np.random.default_rng(seed).standard_normal((chain.amplitude.size, runs), np.float32)
    delay = np.zeros(runs, np.float32)
    for i, amplitude in enumerate(chain.amplitude):
        clock = i * chain.dn - delay
        jump = amplitude * look_up(chain.response, clock) * delays[i]
        moved = look_up(field.distance, clock) + look_up(field.speed, clock) * jump
        delays[i] = delay = i * chain.dn - look_up(field.clock, np.arcsinh(moved / field.unit))
    return (patches.rows @ delays)[: patches.radii.phi.size].max(0)


def profiles():
    model, key = js.catalogue("mishra-sahni").replace(A=TUNED), jax.random.key(0)
    sampled = partial(js.mass_function, model, "profiles", key=key, rtol=0.05)
    took, error = seconds(sampled), sampled().relative_error
    row(f"profiles: `mishra-sahni` to f_PBH ± {error:.1%}", f"{took:.2f} s", f"{took / baseline():,.0f} baseline runs")

    few, many = job("patches", 1e5), job("patches", 1e7)
    ready = as_criterion("profiles", {"key": key, "biased": False}).ready(as_source(js.HubbleTailored()))
    plain, times = partial(numpy_patches, jax.tree.map(lambda x: np.asarray(x)[0], ready.each.patches)), []
    for threads in (1, workers()):
        with ThreadPoolExecutor(threads) as pool:
            start = time.perf_counter()
            list(pool.map(plain, range(48)))
            times.append((time.perf_counter() - start) / 48 / 2048)
    each = many["seconds"] / many["runs"]
    row("an unbiased patch", f"{each * 1e6:.2f} µs", f"{min(times) / each:.1f} × NumPy")
    row("memory of 1e7 patches", f"{many['megabytes']:.0f} MB", f"{many['megabytes'] / few['megabytes']:.2f} × 1e5")


def waves():
    k, frequency = 1e12 * np.exp(np.linspace(-6, 6, 2000)), HERTZ * 1e12 * np.geomspace(0.01, 4, 200)
    truth = TODAY * omega(lambda k: log_normal(k, 0.016, 0.5), frequency[::8] / HERTZ)
    ours = partial(js.induced_waves, (k, log_normal(k, 0.016, 0.5)), frequency, 106.75)

    def error(values):
        return f"worst error {np.abs(np.asarray(values)[::8] / truth - 1).max():.1e}"

    row(f"waves at 200 frequencies ({error(ours())})", f"{(took := seconds(ours, 30)) * 1e3:.1f} ms", "")
    for s, t in ((10, 800), (40, 8000)):
        theirs = peer("sigway_waves", frequency=frequency.tolist(), s_points=s, t_points=t)
        what = f"SIGWAY on {s} × {t:,} points ({error(theirs['omega'])})"
        row(what, f"{theirs['seconds']:.2f} s", f"{theirs['seconds'] / took:.0f} × ours")
