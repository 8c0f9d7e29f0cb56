"""Every main result on a GPU, against the CPU's: `make test-gpu`."""

import jax
import numpy as np
import pytest

from jaxstoch.boundary import devices
from tests.on_a_gpu import MAIN, WIDE, stand_in

stand_in()
pytestmark = [
    pytest.mark.skipif(not devices.machine().accelerated, reason="JAX finds no GPU"),
    pytest.mark.filterwarnings("ignore::jaxstoch.JaxstochWarning"),
]


def on(device, function, *arguments):
    with jax.default_device(device):
        return np.asarray(function(*arguments))


@pytest.mark.parametrize("name", WIDE)
def test_wide_work_where_it_is_placed(name):
    work = WIDE[name]
    if work.unit == "fit":
        pytest.importorskip("blackjax")
    expected = on(devices.machine().serial, work.result, work.small)
    np.testing.assert_allclose(work.result(work.small), expected, rtol=work.rtol, equal_nan=False)


@pytest.mark.parametrize("name", MAIN)
def test_a_main_result_wholly_on_the_gpu(name):
    (result, rtol), machine = MAIN[name], devices.machine()
    np.testing.assert_allclose(on(machine.local_bulk, result), on(machine.serial, result), rtol=rtol, equal_nan=False)
