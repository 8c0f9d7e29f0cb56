import json

import numpy as np
import pytest

import jaxstoch as js

# Format version 1, which every release must open.
VERSION_1 = {
    "format_version": 1, "kind": "estimate", "method": "direct", "delta_n": [0.25, 0.75], "width": [0.5, 0.5],
    "seeds": [[0, 7]], "signature": [35.0, 42.0, 0.01, 0.18, 1.6, 100.0, 0.0, 0.0], "valid": True,
    "runs": 10_000_000_000, "hits": [5_000_000_001, 0], "off_track": 3, "log_unit": 0.0,
    "total": [5000000001.0, 0.0], "square": [5000000001.0, 0.0],
}  # fmt: skip


def test_version_1_opens_and_is_written_back(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(VERSION_1), encoding="utf-16")
    estimate = js.read_estimate(tmp_path / "a.json")
    np.testing.assert_allclose([estimate.p, estimate.error], [[1.0000000002, 0], [1e-5, 2e-10]], rtol=1e-10)
    js.save_estimate(estimate, tmp_path / "b.json")
    assert json.loads((tmp_path / "b.json").read_text()) == VERSION_1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (json.dumps(VERSION_1 | {"format_version": 2}), "Upgrade"),
        (json.dumps(VERSION_1 | {"hits": [1]}), "damaged"),
        (json.dumps(VERSION_1 | {"runs": 5}), "damaged"),
        (json.dumps(VERSION_1 | {"total": ["1", "2"]}), "damaged"),
        (json.dumps(VERSION_1 | {"delta_n": [np.nan, 1.0]}), "damaged"),
        (json.dumps(VERSION_1)[:-20], "damaged"),
        ("[" * 100_000, "damaged"),
    ],
    ids=range(7),
)
def test_bad_files(tmp_path, text, words):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(js.JaxstochError, match=words):
        js.read_estimate(tmp_path / "a.json")
