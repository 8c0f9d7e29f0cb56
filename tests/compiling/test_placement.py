"""Which device does what, with a second CPU device standing in for an accelerator."""

import json
import os
import subprocess
import sys

import pytest

SCRIPT = """
import contextlib, io, json
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jaxstoch as js
from jaxstoch.compiling import devices
from jaxstoch.cli import main
from jaxstoch.numerics import tally

host, accelerator = jax.devices()
devices.machine = lambda: devices.Placement(host, (accelerator,))
js.use_cache()
seen, share = [], tally._tally_share

def watched(kernel, chunk, *rest):
    result = share(kernel, chunk, *rest)
    seen.append([result.hits.devices().pop().id, chunk])
    return result

tally._tally_share = watched

def job(runs):
    proc = js.process(js.background(js.HubbleTailored()), 35.0, 42.0)
    hits = js.direct(proc, jax.random.key(0), runs, np.linspace(-1, 3, 9)).hits
    return {"serial": proc.variance.devices().pop().id, "bulk": seen[-1], "hits": hits.tolist()}

results = {"many": job(100_000), "few": job(1000)}
for name, device in (("host", host), ("accelerator", accelerator)):
    with jax.default_device(device):
        results[name] = job(100_000)
with contextlib.redirect_stdout(io.StringIO()) as text:
    results["status"] = main(["benchmark", "--seconds", "0.01", "--json"])
print(json.dumps(results | {"benchmark": json.loads(text.getvalue())}))
"""


@pytest.mark.long
def test_serial_stages_on_the_host_and_bulk_work_on_the_accelerator():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    places = {name: (found[name]["serial"], *found[name]["bulk"]) for name in ("many", "few", "host", "accelerator")}
    assert places == {"many": (0, 1, 2**19), "few": (0, 1, 2**10), "host": (0, 0, 2**14), "accelerator": (1, 1, 2**14)}
    assert found["many"]["hits"] == found["host"]["hits"] == found["accelerator"]["hits"]
    assert found["status"] == 0 and found["benchmark"]["agrees"] is True
    assert found["benchmark"]["placement"]["bulk"] != [found["benchmark"]["placement"]["serial"]]
