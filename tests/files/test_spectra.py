import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstoch as js
from jaxstoch.files.spectra import read_spectrum

K = np.geomspace(1e10, 1e14, 60)
P = 0.02 * np.exp(-(np.log(K / 1.3e12) ** 2) / 2)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    def write(header, *columns, **options):
        np.savetxt(path, np.column_stack(columns), header=header, encoding="utf-8", **options)
        return path

    path = tmp_path_factory.mktemp("spectra") / "t"
    return write


def assert_is_the_peak(spectrum):
    np.testing.assert_allclose([spectrum.k, spectrum.power], [K, P], 1e-13)
    assert (spectrum.peak_k, spectrum.peak_power) == pytest.approx((1.3e12, 0.02), rel=1e-10)


@pytest.mark.parametrize(
    ("header", "data", "columns"),
    [
        ("", (K, P), None),
        ("Spectrum of run 7", (K, P), None),
        ("Power spectrum", (K, P), None),
        ("P_zeta k", (P, K), None),
        ("K_MPC PR", (K, P), None),
        ("k/Mpc^-1 Δ²_R", (K, P), None),
        (r"$k$[Mpc$^{-1}$] $\mathcal{P}_\mathcal{R}(k)$", (K, P), None),
        ("k P\n1/Mpc -", (K, P), None),
        ("Dimensionless, equal to [k^3/2pi^2] P(k)\n1:k [1/Mpc] 2:P_scalar(k) 3:P_tensor(k)", (K, P, P / 9), None),
        ("N k Pzeta Ph", (np.log(K), K, P, P / 9), None),
        ("k power n_exit coarse_grained relative_error format_version", (K, P, K, P * np.nan, P, K), None),
        ("log10(k/Mpc^-1) log10(P_R)", (np.log10(K), np.log10(P)), None),
        ("ln k  ln P", (np.log(K), np.log(P)), None),
        ("lnk k k/k_peak P", (np.log(K), K, K / 1.3e12, P), None),
        ("logk logP", (np.log(K), np.log10(P)), "lnk,log10P"),
        ("lnk a b", (np.log(K), K, P), "k=1,P=b"),
        ("", (P / 9, K, P), ["_", "k", "P"]),
        ("k/k0 P", (K, P), {"k/Mpc": 1}),
    ],
)
def test_headers(table, header, data, columns):
    spectrum = read_spectrum(table(header, *data), columns)
    assert_is_the_peak(spectrum)
    assert np.isnan([spectrum.n_exit, spectrum.error, spectrum.coarse_grained]).all()


@given(st.permutations([*range(60), 0, 30, 30]))
def test_any_order_and_repeated_rows(table, rows):
    assert_is_the_peak(read_spectrum(table("k,P", K[rows], P[rows], delimiter=",")))


@pytest.mark.parametrize("header", ["k (h/Mpc) P", "k[h Mpc^-1] P", "k P\nh/Mpc 1", "k is in h/Mpc\nk P", "k_h P"])
def test_h_is_never_passed_over(table, header):
    with pytest.warns(js.JaxstochWarning, match="h = 0.674"):
        assert_is_the_peak(read_spectrum(table(header, K / 0.674, P)))


@pytest.mark.parametrize(
    ("header", "data", "columns", "message"),
    [
        ("", (np.log10(K), P), None, "ambiguous"),
        ("", (P, K), None, "ambiguous"),
        ("", (K, P, P), None, "3, without a header"),
        ("N P", (np.log(K), P), None, "Cannot tell"),
        ("f P", (K, P), None, "unit of the frequency"),
        ("", (K, P / 9, P), None, "3, without a header"),
        ("k P_tensor", (K, P), None, "Cannot tell"),
        ("k P_R P_zeta", (K, P, P), None, "'P_R' and 'P_zeta'"),
        ("1:k (h/Mpc) 2:P (Mpc/h)^3", (K, P), None, "dimensionless"),
        ("k P\n1/Mpc Mpc^3", (K, P), None, "dimensionless"),
        ("k P_SR P_MS", (K, P, P), None, "ambiguous"),
        ("P_R in units of 1e-2\nk P", (K, P), None, "Give P_R itself"),
        ("k 1e9*P", (K, P), None, "Cannot tell"),
        ("log(k) P", (np.log(K), P), None, "base 10 or e"),
        ("k[GeV] P", (K, P), None, "needed in 1/Mpc"),
        ("k/k_peak P", (K, P), None, "needed in 1/Mpc"),
        ("k in Planck units\nk P", (K, P), None, "needed in 1/Mpc"),
        ("k P", (K, np.log(P)), None, "line 2.*logarithm"),
        ("k P", (K, P * 0), None, "zero in every row"),
        ("k P", (K, np.where(K < 1e14, P, np.nan)), None, "line 61"),
        ("k P", (np.tile(K, 2), np.append(P, 2 * P)), None, "one spectrum to a file"),
        ("k P", (K[:3], P[:3]), None, "at least 4"),
        ("k P", (K, P), "k=1,P=1", "twice"),
        ("k P", (K, P), "phi=1", "Unknown quantity"),
        ("k P", (K, P), "phi,V", "names neither"),
    ],
)
def test_messages(table, header, data, columns, message):
    with pytest.raises(js.JaxstochError, match=message):
        read_spectrum(table(header, *data), columns)


def test_a_peak_that_the_rows_do_not_resolve_is_the_highest_row(table):
    for power in (np.where(np.arange(60) == 20, 0.02, 0), 0.02 * K / K[-1]):
        spectrum = read_spectrum(table("k P", K, power))
        assert (spectrum.peak_k, spectrum.peak_power) == (K[np.argmax(power)], power.max())


@pytest.mark.parametrize("shift", [0.0, 1e-7])
def test_two_grids_joined(table, shift):
    k, power = np.append(K[:31], K[30:] * (1 + shift)), np.append(P[:31], 1.04 * P[30:])
    with pytest.warns(js.JaxstochWarning, match="4.0%"):
        spectrum = read_spectrum(table("k P", k, power))
    assert spectrum.k.size == 60 and spectrum.power[30] == pytest.approx(1.02 * P[30])


@pytest.mark.parametrize(
    ("read", "text", "name"),
    [
        (js.read_spectrum, "k,P_R\n{},", "P_R"),
        (js.read_spectrum, "# k P_zeta\n{}", "P_zeta"),
        (js.read_spectrum, "k;P_R;P_T\n{};;1e-11", "P_R"),
        (js.read_spectrum, "k,P_R\n{},nan", "P_R"),
        (js.read_model, "phi,V\n{},", "V"),
        (js.read_model, "N,eps1,H\n{},,1e-5", "eps1"),
        (js.read_bound, "M,f_PBH\n{},", "f_PBH"),
    ],
)
def test_an_empty_column_is_named(tmp_path, read, text, name):
    header, row = text.split("\n")
    (tmp_path / "t").write_text("\n".join([header, *(row.format(k) for k in K)]))
    with pytest.raises(js.JaxstochError, match=f"'{name}' (of .* )?is empty"):
        read(tmp_path / "t")


def test_primordialpy(shared):
    spectrum = read_spectrum(shared / "files" / "primordialpy" / "kklt_bump_spectrum.txt")
    assert spectrum.power.max() == pytest.approx(0.02813, rel=2e-4)
    assert spectrum.peak_power == pytest.approx(0.02813, rel=1e-3)
