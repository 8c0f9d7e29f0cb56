import hashlib
from pathlib import Path


def test_the_sweeps_judge_is_frozen():
    """Its figures can be compared from one version of jaxstoch to the next only while it stays as it is."""
    text = (Path(__file__).parents[2] / "benchmarks" / "judge.py").read_text(encoding="utf-8")
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "bc79d36ad0f0178b"
