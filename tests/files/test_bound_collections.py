import shutil

import numpy as np
import pytest

import jaxstoch as js
from jaxstoch.constraints.limits import verdict
from jaxstoch.files.bound_collections import read_bounds

ROWS = "1 0.1\n10 0.1\n"
ENVELOPES = {"Accretion", "Dynamical", "Evaporation", "GWs", "Microlensing"}
NOT_ESTABLISHED = {
    ("f_PBH", "projection"): "3G-GW-10y 3G-GW-1y FL-small GECCO GRB-parallax GW-Lensing PBH-EMRIs PTA-Doppler "
    "PTA-Shapiro SKA WhiteDwarfmicro Xraylensing-eXTP-proj Xraylensing-NICER-proj Xraylensing-STROBEX-proj "
    "Xraylensing-Xmu-proj",
    ("f_PBH", "discredited"): "FL NS WD",
    ("f_PBH", "favoured region"): "OGLE-hint",
    ("f_PBH", "conditional"): "LIGO-HMR",
    ("P_R", "established"): "FIRAS Lyman-alpha Lyman-alpha2 planck planck2 PTA",
    ("P_R", "projection"): "BBO LISA PIXIE SKA",
    ("P_R", "guide"): "PBHDM steep",
}


@pytest.fixture(scope="module")
def clone(shared):
    return shared / "files" / "pbhbounds-whole"


def test_every_file_of_the_collection(clone, tmp_path):
    bounds, paths = read_bounds(clone), list(clone.glob("bounds/**/*.txt"))
    assert {name for name, _ in bounds.left_out} == ENVELOPES and len(bounds) + 5 == len(paths)
    for path in paths:
        quantity = "P_R" if path.parent.name == "PowerSpectrum" else "f_PBH"
        kinds = [kind for (on, kind), names in NOT_ESTABLISHED.items() if on == quantity and path.stem in names.split()]
        x, limit = np.loadtxt(path, usecols=(0, 4 if path.stem == "Xrayevap" else 1), encoding="latin-1").T
        alone = js.read_bound(shutil.copyfile(path, tmp_path / path.name))
        for each in [alone, *(each for each in bounds.on(quantity) if each.name == path.stem)]:
            assert (each.quantity, each.kind) == (quantity, kinds[0] if kinds else "established"), path
            assert each.lower == (path.stem in ("planck2", "Lyman-alpha2"))
            assert each.rough == path.stem.startswith(("LIGO", "3G", "GWs", "PBH-EMRIs"))
            np.testing.assert_array_equal(each.mass, x)
            np.testing.assert_array_equal(each.limit, np.where(limit < 1e10, limit, np.inf))


@pytest.mark.parametrize(
    "name", ["OGLE-hint", "GRB-parallax", "Xraylensing-eXTP-proj", "NS", "WD", "PowerSpectrum/FIRAS"]
)
def test_only_established_limits_exclude(clone, name):
    (bound,) = read_bounds(clone / "bounds" / f"{name}.txt")
    assert bound.limit.min() < 1 and verdict(bound.mass[bound.limit.argmin()], 1.0, [bound]) == "not covered"


def test_verdicts_of_the_collection(clone):
    bounds = read_bounds(clone)
    assert [verdict(grams / 1.98841e33, 1.0, bounds) for grams in (1e12, 1e19, 1e20, 1e23)] == [
        "evaporated",
        "not covered",
        "allowed",
        "excluded by HSC",
    ]


def test_every_list_of_the_collection(clone):
    for path in clone.glob("listfiles/*.txt"):
        bounds, rows = read_bounds(path), map(str.split, path.read_text().splitlines())
        names = [row[0] for row in rows if row and not row[0].startswith("#")]
        missing = {name for name, _ in bounds.left_out}
        assert missing == {"SIGWs", "LIGO-SGWB", "evap"} & set(names)
        assert [each.name.lower() for each in bounds] == [name.lower() for name in names if name not in missing]
        assert {each.quantity for each in bounds} == {"P_R" if "PowerSpectrum" in path.name else "f_PBH"}


def test_a_list_names_columns_and_folders(tmp_path):
    (tmp_path / "bounds" / "PowerSpectrum").mkdir(parents=True)
    (tmp_path / "bounds" / "OGLE.txt").write_text("1 0.1 0.2 0.3\n10 0.1 0.2 0.3\n")
    for name in ("SKA", "PowerSpectrum/SKA", "PowerSpectrum/mine"):
        (tmp_path / "bounds" / f"{name}.txt").write_text(ROWS)
    (tmp_path / "list.txt").write_text("# Bound, colour\nOGLE-MW2\tC0\t--\t1 1 0\nogle-strict\nska\nabsent\n")
    bounds = read_bounds(tmp_path / "list.txt")
    assert [(each.limit[0], each.quantity) for each in bounds] == [(0.3, "f_PBH"), (0.1, "f_PBH"), (0.1, "f_PBH")]
    assert "OGLE-MW2" in bounds and bounds["OGLE-MW2"] is bounds[0] and bounds.left_out[0].name == "absent"
    (tmp_path / "list.txt").write_text("SKA\nmine\n")
    assert [each.quantity for each in read_bounds(tmp_path / "list.txt")] == ["P_R", "P_R"]


def test_a_folder_accounts_for_all_it_holds(tmp_path):
    for name, text in {
        "README.md": "- **Soon-1**, **soon-2**†: to come\n- **Oldø**: gone\n- **Firm**: see *this*†\n",
        "soon1.txt": ROWS,
        "Old.dat": ROWS,
        "Firm.csv": "M,f\n1,0.1\n10,0.1\n",
        "Both.txt": "# Envelope of some bounds: Firm, Absent\n" + ROWS,
        "broken.txt": "1 0.1\n2 nan\n",
    }.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    (tmp_path / "more").mkdir()
    bounds = read_bounds(tmp_path, tmp_path / "Firm.csv")
    assert [each.kind for each in bounds] == ["established", "established", "discredited", "projection"]
    assert dict(bounds.left_out).keys() == {"broken", "more"} and "line 2" in repr(bounds)
    for path, message in (("broken.txt", "line 2"), ("more", "gives no limit"), ("absent", "Cannot read")):
        with pytest.raises(js.JaxstochError, match=message):
            read_bounds(tmp_path / path)
    assert not read_bounds()
