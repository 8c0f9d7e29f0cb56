"""Whole jobs, each timed as a process of its own from a cold start: python -m benchmarks.jobs NAME [RUNS]."""

import json
import resource
import sys
import time
import warnings

import jax
import numpy as np

import jaxstoch as js

jax.config.update("jax_enable_x64", True)
EDGES = np.arange(-1.525, 10.55, 0.05)  # the paper's bins


def paper_process():
    return js.process(js.background(js.HubbleTailored()), 35.0, 42.0)


def _after_warm_up(sampler, runs):
    sampler(1000)
    start = time.perf_counter()
    estimate = sampler(runs)
    return {"seconds": time.perf_counter() - start, "runs": int(estimate.runs), "hits": int(np.sum(estimate.hits))}


def direct(runs):
    proc = paper_process()
    return _after_warm_up(lambda runs: js.direct(proc, jax.random.key(0), runs, EDGES), runs)


def full(runs):
    proc = paper_process()
    return _after_warm_up(lambda runs: js.full_importance(proc, jax.random.key(0), runs, 1.0, 0.05), runs)


def patches(runs):
    bg, keywords = js.background(js.HubbleTailored()), {"key": jax.random.key(0), "biased": False}
    return _after_warm_up(lambda runs: js.mass_function(bg, "profiles", runs=runs, **keywords), runs)


def passage(runs):
    """First passage in m²φ²/2, over 8 e-folds in steps of 0.01."""
    bg = js.background(js.Potential(lambda phi, m: (m * phi) ** 2 / 2, 1e-2, 17.0, phi_pivot=6.0))
    proc, key = js.process(bg, 0.0, 8.0, steps=800, matching="field"), jax.random.key(0)
    js.first_passage(proc, key, 1000)
    start = time.perf_counter()
    efolds = 8 + np.asarray(js.first_passage(proc, key, runs))
    return {"steps_per_second": efolds.sum() / 0.01 / (time.perf_counter() - start)}


def _under_jit(transform, name="mishra-sahni", calls=16, options=None, **keywords):
    model, times = js.catalogue(name), []
    function = jax.jit(
        transform(lambda height: js.mass_function(model.replace(A=height), **keywords).log_f_pbh),
        compiler_options=options,
    )
    for height in model.params["A"] * np.linspace(1, 1.00008, calls):
        start = time.perf_counter()
        jax.block_until_ready(function(height))
        times.append(time.perf_counter() - start)
    return {"first": times[0], "later": np.median(times[1:])}


def value():
    return _under_jit(lambda function: function)


def gradient():
    return _under_jit(jax.value_and_grad)


def quick_gradient():
    return _under_jit(jax.value_and_grad, options=js.quick_compiler_options())


def whole_gradient():
    """By every parameter of the model, which takes reverse mode."""
    model, times = js.catalogue("mishra-sahni"), []
    function = jax.jit(jax.value_and_grad(lambda model: js.mass_function(model).log_f_pbh))
    for _ in range(8):
        start = time.perf_counter()
        jax.block_until_ready(function(model))
        times.append(time.perf_counter() - start)
    return {"first": times[0], "later": np.median(times[1:])}


def field_value():
    return _under_jit(lambda function: function, "dip", 6, criterion="field", prefactor=False)


def field_gradient():
    return _under_jit(jax.value_and_grad, "dip", 6, criterion="field", prefactor=False)


def relativity_value():
    return _under_jit(lambda function: function, calls=8, criterion="relativity")


def relativity_gradient():
    return _under_jit(jax.value_and_grad, calls=8, criterion="relativity")


def relativity_stochastic():
    return _under_jit(lambda function: function, criterion="relativity", tail="stochastic")


def field_plain():
    times = []
    for name in ("dip", "upward-step"):
        start = time.perf_counter()
        js.mass_function(js.catalogue(name), "field")
        times.append(time.perf_counter() - start)
    return {"first": times[0], "later": times[1]}


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.JaxstochWarning)
    jobs = patches, direct, full, passage, value, gradient, field_value, field_gradient, field_plain
    jobs += relativity_value, relativity_gradient, relativity_stochastic, quick_gradient, whole_gradient
    job = {f.__name__: f for f in jobs}[sys.argv[1]]
    result = job(*(int(float(x)) for x in sys.argv[2:]))
    # Linux keeps ru_maxrss across exec, so there it would include the parent's memory.
    try:
        with open("/proc/self/status") as status:
            peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(result | {"megabytes": peak / 1e6}))
