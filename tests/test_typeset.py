"""What the site typesets and links. The rules need no Sphinx."""

import runpy
from pathlib import Path

import pytest

pieces = runpy.run_path(str(Path(__file__).resolve().parents[1] / "docs" / "site" / "typeset.py"))["pieces"]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("P_R, n_s and A_s.", [r"\mathcal{P}_{\mathcal{R}}", "n_{s}", "A_{s}"]),
        ("(f_NL²) ΔN_eff", [r"f_{\mathrm{NL}}", r"N_{\mathrm{eff}}"]),
        ("df_PBH/dC_l at 1 M☉", [r"f_{\mathrm{PBH}}", "C_{l}", r"M_\odot"]),
        ("T²P_R and 3f_NL/5", [r"\mathcal{P}_{\mathcal{R}}", r"f_{\mathrm{NL}}"]),
        ("P_φ,σ or P_φ, C_th", [r"\mathcal{P}_{φ,σ}", r"\mathcal{P}_{φ}", r"C_{\mathrm{th}}"]),
        ("e^(2ζ)", ["2ζ"]),
        ("(arXiv:2210.17441).", ["https://arxiv.org/abs/2210.17441"]),
        (
            "arXiv:0912.5297v2, arXiv:astro-ph/0407167",
            [f"https://arxiv.org/abs/{x}" for x in ("0912.5297", "astro-ph/0407167")],
        ),
        ("f_nl f_pbh n_start cmb_n_s bg.n_s P_R.txt P_Rx", []),
        ('the targets "n_s" and “n_s”', []),
        ("an arXiv number, or 2210.17441", []),
    ],
)
def test_symbols_are_found_and_names_are_left(text, values):
    found = pieces(text)
    assert [each.value for each in found if each.kind != "text"] == values
    assert "".join(each.text for each in found) == text
