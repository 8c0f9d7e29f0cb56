import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxstoch as js

K = np.geomspace(1e11, 1e15, 40)
P = 2e-9 + 0.009 * np.exp(-2 * np.log(K / 1e13) ** 2)


@pytest.mark.parametrize(
    "save",
    [
        lambda file: np.save(file, [K, P]),
        lambda file: np.save(file, np.column_stack([K, P]).astype(">f8")),
        lambda file: np.save(file, np.asfortranarray(np.column_stack([K, P, 0 * K + 1e-11]))),
        lambda file: np.save(file, np.rec.fromarrays([P, K], names="P_zeta,k")),
        lambda file: np.savez(file, K, P),
        lambda file: np.savez(file, spectrum=np.column_stack([K, P]), A=0.009, note="run 7"),
        lambda file: np.savez_compressed(file, N=np.ones(900), phi=np.ones(900), V=np.ones(900), P_R=P, k=K[:, None]),
        lambda file: np.savez(file, k=K.astype("f4"), Pk=P),
    ],
)
def test_as_people_save_them(tmp_path, save):
    with open(tmp_path / "any name", "wb") as file:
        save(file)
    spectrum = js.read_spectrum(tmp_path / "any name")
    np.testing.assert_allclose([spectrum.k, spectrum.power], [K, P], rtol=1e-7)


@pytest.mark.parametrize(
    "arrays", [{"k": K * 1.546e-15, "unit": "Hz"}, {"f_Hz": K * 1.546e-15}, {"k": K * 1.546e-15, "units": ["Hz", ""]}]
)
def test_a_unit_in_a_name_or_a_text(tmp_path, arrays):
    np.savez(tmp_path / "P.npz", P=P, **arrays)
    with pytest.warns(js.JaxstochWarning, match="from Hz"):
        np.testing.assert_allclose(js.read_spectrum(tmp_path / "P.npz").k, K)


def test_models_and_limits_too(tmp_path):
    phi = np.linspace(0.5, 17, 400)
    np.savez(tmp_path / "V.npz", phi=phi, V=1e-11 * phi**2)
    assert js.background(js.read_model(tmp_path / "V.npz")).n_s == pytest.approx(0.96356, abs=1e-4)
    np.save(tmp_path / "limit.npy", [[1e-12, 0.1], [1e-10, 0.1], [1e-9, 1]])
    assert next(iter(js.read_bounds(tmp_path / "limit.npy"))).limit_at(1e-11) == pytest.approx(0.1)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array(Trap(tmp_path / "sprung"), object)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", k=trap, P=trap)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(trap))
    for name, message in {"a.npy": "pickled", "b.npz": "pickled", "c.npy": "binary"}.items():
        with pytest.raises(js.JaxstochError, match=message):
            js.read_spectrum(tmp_path / name)
    np.savez(tmp_path / "d.npz", k=K, P=P, settings=trap)
    with pytest.warns(js.JaxstochWarning, match="pickled"):
        js.read_spectrum(tmp_path / "d.npz")
    assert not (tmp_path / "sprung").exists()


def test_limits_of_size_and_damage(tmp_path):
    with zipfile.ZipFile(tmp_path / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive, archive.open("k.npy", "w") as k:
        for _ in range(257):
            k.write(bytes(2**20))
    np.lib.format.write_array_header_1_0(
        huge := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    (tmp_path / "huge.npy").write_bytes(huge.getvalue())
    np.savez(tmp_path / "uneven.npz", k=K, P=P[1:])
    np.savez(tmp_path / "failed.npz", k=K, P=P * np.nan)
    np.savez(tmp_path / "complex.npz", k=K, P=P + 0j)
    np.save(tmp_path / "cube.npy", np.ones((4, 4, 4)))
    (tmp_path / "cut.npz").write_bytes((tmp_path / "failed.npz").read_bytes()[:700])
    expected = {"bomb": "Once unpacked", "huge": "too short", "uneven": "differ in length", "failed": "'P' is empty"}
    expected |= {"complex": "Cannot tell", "cube": "shape", "cut": "damaged"}
    for path in tmp_path.iterdir():
        with pytest.raises(js.JaxstochError, match=expected[path.stem]):
            js.read_spectrum(path)
