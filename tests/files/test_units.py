"""A spectrum is converted or refused, and never misread, wherever its unit stands."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxstoch as js

K = np.geomspace(1e11, 1e15, 40)
P = 2e-9 + 0.009 * np.exp(-2 * np.log(K / 1e13) ** 2)
LIGHT, MPC = 299792458.0, 3.0856776e22
HERTZ = 2 * np.pi * MPC / LIGHT
# The 1/Mpc in one unit, and how people write it.
UNITS = {
    1.0: ["1/Mpc", "Mpc^-1", "Mpc⁻¹", r"Mpc$^{-1}$", "Mpc**-1", "MPC-1", "inverse Mpc", "1 / Mpc"],
    0.674: ["h/Mpc", "h Mpc^-1", r"$h\,\mathrm{Mpc}^{-1}$", "(Mpc/h)^-1", "h*Mpc^(-1)", "H/MPC"],
    MPC / LIGHT: ["1/s", "s^-1", "s⁻¹", "1/sec", r"s$^{-1}$", "inverse seconds", "rad/s", "1/S"],
    HERTZ: ["Hz", "hertz", "HZ", r"\mathrm{Hz}"],
    1e-3 * HERTZ: ["mHz"],
    1e-9 * HERTZ: ["nHz"],
    1e3 * HERTZ: ["kHz"],
    1e6 * HERTZ: ["MHz"],
    1e3: ["1/kpc"],
    1e12: ["10^12 Mpc^-1", "1e12/Mpc", "10¹² 1/Mpc"],
    3.808e56: ["Planck units", "M_pl", "reduced Planck units", r"$M_{\rm Pl}$", "Mpl"],
}
SPELLINGS = [(size, text) for size, texts in UNITS.items() for text in texts]
# What stands above and below the rows; ~ is the separator.
PLACES = [
    ("k [{}]~P_R", ""),
    ("# k ({})~P_zeta", ""),
    ("# k in {}", ""),
    ("# k is given in units of {}.\n# k~P", ""),
    ("# Run 7, k_pivot = 0.05 Mpc^-1, Planck 2018, H = 1e-5 M_pl\n# wavenumber in {}, P dimensionless\nk~P_R", ""),
    ("Primordial power spectrum (k in {})\n\nk~P_R", ""),
    ("# units: {}\n# k~P", ""),
    ("% unit of k: {}", ""),
    ("# column 1: k [{}]\n# column 2: P_R", ""),
    ("# k_unit = {}\nk~P", ""),
    ("k~P_R\n[{}]~[-]", ""),
    ("k~P_R", "# k in {}"),
    ("# phi in Planck units; k in {}\nk~P_R", ""),
]


def write(path, above, k, below="", separator=" ", encoding="utf-8", ending="\n"):
    rows = [f"{a:.12e}~{b:.12e}" for a, b in zip(k, P, strict=True)]
    path.write_bytes("\n".join([above, *rows, below]).replace("~", separator).replace("\n", ending).encode(encoding))
    return path


def read(path, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        spectrum = js.read_spectrum(path, **keywords)
    np.testing.assert_allclose([spectrum.k, spectrum.power], [K, P], rtol=2e-4)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(("above", "below"), PLACES)
def test_every_unit_in_every_place(tmp_path, above, below):
    for size, text in SPELLINGS:
        said = read(write(tmp_path / "P", above.replace("{}", text), K / size, below.replace("{}", text)))
        assert ("converted" in said) == (size != 1), text


@settings(max_examples=150)
@given(
    st.sampled_from(SPELLINGS),
    st.sampled_from(PLACES),
    st.sampled_from([",", ";", "\t", " | ", ", "]),
    st.sampled_from(["utf-8-sig", "utf-16"]),
)
def test_however_the_table_is_saved(tmp_path_factory, unit, place, separator, encoding):
    size, (above, below) = unit[0], (line.replace("{}", unit[1]) for line in place)
    read(write(tmp_path_factory.getbasetemp() / "P", above, K / size, below, separator, encoding, "\r\n"))


@pytest.mark.parametrize(
    ("header", "size"),
    [
        *((name + " P_R", HERTZ) for name in ("f[Hz]", "k_Hz", "f/Hz", "freq_Hz", "frequency(1/s)", "k [Hz]")),
        *((name + " P_R", MPC / LIGHT) for name in ("k_s^-1", "k_per_s", "k_inv_s", "k/(1/s)")),
        ("# frequency in Hz", HERTZ),
        ("# k Hz", HERTZ),
        ("# k converted from 1/Mpc to Hz", HERTZ),
        ("# k in nanohertz", 1e-9 * HERTZ),
        ("# k in inverse kiloparsecs", 1e3),
        *((f"# {text}", 1e6) for text in ("k [x10^6 Mpc^-1]", "k/(10^6 Mpc^-1)", "k / 10^6 Mpc^-1")),
        *((f"# k in {text}", 0.674) for text in ("`h/Mpc`", "Mpc^-1 h", r"h\cdot Mpc^{-1}", "h/cMpc", "1/(Mpc/h)")),
        ("# k_hunit = True", 0.674),
        (r"$k\;[\mathrm{Mpc}^{-1}]$ P", 1.0),
        ("# f in 1/s\nf P", HERTZ),
        ("f P\nkHz -", 1e3 * HERTZ),
        ("# k in Hz (converted from 1/Mpc)", HERTZ),
        ("# Spectrum in Hz", HERTZ),
        ("# All quantities in Planck units", 3.808e56),
        ("# KKLT with M_pl = 1", 3.808e56),
        ("k_planck P", 3.808e56),
        ("# KKLT with M_pl = 1, h = 0.67, H0 = 67 km/s/Mpc", 1.0),
        ("# k in ascending order; peak at 0.015 Hz", 1.0),
        ("# P = A exp(-ln(k/k_peak)^2), k in [1e11, 1e15]", 1.0),
        ("# k in 1/Mpc, f in Hz\nk P", 1.0),
        ("Planck normalised\nk P", 1.0),
    ],
)
def test_other_ways_to_say_it(tmp_path, header, size):
    read(write(tmp_path / "P", header, K / size))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("# k in Hz\nk[1/Mpc] P", "1/Mpc or in Hz"),
        *((f"# {text}", "unit or scale") for text in ("Column 1: k/k_*", "P_R as a function of k/k0", "k [k_c]")),
        *((f"# k {text}", "unit or scale") for text in ("values are normalized to the peak", "in millions of Mpc^-1")),
        ("# k in units of the peak's wavenumber", "unit or scale"),
        ("# k normalised to k_peak", "unit or scale"),
        ("# k in GeV", "unit or scale"),
        ("# k in code units", "unit or scale"),
        ("F[MHZ] P", "unit or scale"),
        ("frequency P", "unit of the frequency"),
        ("# k in reduced Planck units\nk P", "a = 1"),
    ],
)
def test_what_is_not_clear_is_refused_and_unit_settles_it(tmp_path, header, message):
    with pytest.raises(js.JaxstochError, match=message):
        js.read_spectrum(path := write(tmp_path / "P", header, K / 1e3))
    assert read(path, unit=1e3) == read(path, unit="1e3") == read(path, unit="1/kpc") == ""


@pytest.mark.parametrize(
    "comment",
    [
        *("sigma_8 (R = 8 h^-1 Mpc) = 0.81", "500 modes in 2 h", "to get k in Hz multiply by 1.546e-15"),
        *(
            "converted from h/Mpc to 1/Mpc",
            "k is not in h/Mpc",
            "pivot scale k_* = 0.05 Mpc^-1",
            "k = aH at horizon exit",
        ),
        *("modes: k/aH = 100 initially", "energy scale in GeV: 1e16", "large scales (Planck) and small scales"),
        "k in 1e11 to 1e15 Mpc^-1",
    ],
)
def test_a_remark_that_is_not_about_the_column(tmp_path, comment):
    assert read(write(tmp_path / "P", f"# {comment}\n# k P_R", K)) == ""


@pytest.mark.parametrize("comment", ["NANOGrav nHz fit", "reduced Planck units"])
def test_a_unit_in_passing_gets_a_warning(tmp_path, comment):
    assert "mentions" in read(write(tmp_path / "P", f"# {comment}\n# k P_R", K))


@pytest.mark.parametrize("unit", ["furlong", "", 0, -1.0, np.nan, np.inf, True, [1], "GeV"])
def test_a_bad_unit(tmp_path, unit):
    with pytest.raises(js.JaxstochError, match="cannot be"):
        js.read_spectrum(write(tmp_path / "P", "", K), unit=unit)


@pytest.mark.parametrize("size", [1e13, HERTZ, MPC / LIGHT])
def test_numbers_that_cannot_well_be_in_mpc(tmp_path, size):
    with pytest.warns(js.JaxstochWarning, match="gives no unit"):
        js.read_spectrum(write(tmp_path / "P", "k P", K / size))
    for use in (js.lisa_snr, lambda pair: js.confront_spectrum(*pair, [])):
        with pytest.warns(js.JaxstochWarning, match="may not be its unit"):
            use((K / size, P))


def test_a_limit_on_the_spectrum_is_converted_too(tmp_path):
    for header, size in [("# f [Hz]  P_R", HERTZ), ("# upper limit on P_R, k in h/Mpc", 0.674)]:
        bound = js.read_bound(write(tmp_path / "limit.txt", header, K / size))
        np.testing.assert_allclose(bound.k, K, rtol=2e-4)
        assert "converted" in " ".join(bound.notes)
