"""Accelerators by lowering alone, and several devices and processes on this machine."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.boundary import devices
from tests.on_a_gpu import RADII
from tests.tolerance import approx

SCRIPT = """
import json, sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
if sys.argv[1:]:
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method="deactivate")
import jaxstoch as js
js.use_cache()
proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
hits = js.direct(proc, jax.random.key(2210), 300_001, np.linspace(-1, 3, 41)).hits
tail = js.sample_tail(proc, jax.random.key(2210), 3000, 1.0).p
scan = js.scan_models(lambda model: js.background(model).n_end, js.HubbleTailored(n2=np.linspace(34, 35, 5)))
print(json.dumps([jax.device_count(), hits.tolist(), float(tail), scan.tolist()]))
"""


def launch(*arguments, **environment):
    command = [sys.executable, "-c", SCRIPT, *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | environment)


def finish(job):
    try:
        return json.loads(job.communicate(timeout=400)[0].splitlines()[-1])
    finally:
        job.kill()


@pytest.mark.parametrize(
    "layout",
    [pytest.param("four devices", marks=pytest.mark.slow), pytest.param("two processes", marks=pytest.mark.long)],
)
def test_the_same_counts_on_any_layout(paper, key, layout):
    if layout == "four devices":
        jobs = [launch(JAX_NUM_CPU_DEVICES="4")]
    else:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        jobs = [launch(address, str(rank)) for rank in range(2)]
    for count, hits, tail, scan in [finish(job) for job in jobs]:
        assert count == 4 // len(jobs)
        assert hits == js.direct(paper(), key, 300_001, np.linspace(-1, 3, 41)).hits.tolist()
        assert tail == approx(js.sample_tail(paper(), key, 3000, 1.0).p, rel=1e-9)
        np.testing.assert_allclose(scan, [js.background(js.HubbleTailored(n2=x)).n_end for x in np.linspace(34, 35, 5)])


@pytest.mark.slow
def test_everything_lowers_for_accelerators(key, monkeypatch):
    """In the forms that an accelerator is given: all modes, paths and frequencies at once."""
    host = devices.machine().serial
    monkeypatch.setattr(devices, "memory_of", lambda device: 12 * 2**30)

    def everything(model):
        bg = js.background(model)
        proc = js.process(bg, kicks="inflaton")
        return (
            js.power_spectrum(bg, 1e13),
            js.spectrum(bg),
            js.most_probable_path(proc, 1.0),
            js.sample(proc, key, 1000),
            js.direct(proc, key, 1000, np.linspace(0, 1, 5)),
            js.importance(proc, key, 1000, 1.0, 0.05),
            js.sample_tail(proc, key, 1000, 1.0),
            js.log_density(proc, 1.0),
            js.full_sample(proc, key, 10),
            js.first_passage(proc, key, 10),
            jax.grad(lambda model: js.abundance(model).log_f_pbh + js.mass_function(model).log_f_pbh)(model),
            js.mass_function(bg, "profiles", key=key, runs=1000),
            js.collapsing_profiles(bg, key),
            js.profiles(proc, key, 10),
            js.most_probable_profile(proc, 1e-13, 0.55),
            js.profile_tail(proc, key, 1000, 1e-13, 0.55),
            js.mass_function(bg, "field"),
            js.mass_function(bg, "relativity"),
            js.collapse_threshold(RADII, bg.n_s * np.exp(-(RADII**2))),
            js.simulate_collapse(RADII, bg.n_s * np.exp(-(RADII**2))).mass,
            js.trapping(bg),
            js.induced_waves(bg, 1e-3, f_nl=2.0),
            js.with_peak_power(model, "n2", 0.01),
            js.cmb(js.reheated(model)),
            js.induced_waves(bg, 1e-3),
            js.lisa_snr(bg),
            js.mu_distortion(bg),
        )

    with jax.default_device(host):  # which also keeps these traces apart from the CPU's
        traced = jax.jit(everything).trace(js.HubbleTailored())
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" in text and "callback" not in text
        # A GPU would otherwise multiply float32 matrices with 10 bits.
        products = [line for line in text.splitlines() if "dot_general" in line and "xf32>" in line]
        assert products and all("HIGHEST" in line for line in products)
