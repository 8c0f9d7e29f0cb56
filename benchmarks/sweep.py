"""The random features of `features.py` against SciPy, and tuned from three digits: python -m benchmarks.sweep [KIND].

Each outcome is kept in build/sweep, so an interrupted sweep goes on. Delete that folder to start again.
"""

import json
import sys
import warnings
from collections import Counter

import jax
import numpy as np

import jaxstoch as js

from .features import KINDS, STORE, TRAPPING, feature, strengths
from .judge import judged, tuned_from

FOLDER = STORE.parent / "sweep"


def random_strength(seed, each, tuned):
    """Around the strength of a peak of 0.01, on the scale on which that kind changes; else anywhere."""
    rng = np.random.default_rng(10_000 + seed)
    if tuned is None:
        return each.weakest * 10 ** rng.uniform(0, 1.5)
    decades = (-5, -0.5) if each.kind in TRAPPING else (-2, -0.4)
    return tuned * (1 + rng.choice([-1, -1, 1]) * 10 ** rng.uniform(*decades))


def outcome(seed, tuned):
    each = feature(seed)
    strength = random_strength(seed, each, tuned)
    verdict, details = judged(js.from_formula(**each.keywords(strength)), each.track(strength))
    tuning = None if tuned is None else tuned_from(js.from_formula(**each.keywords(float(f"{tuned:.3g}"))))
    return {"kind": each.kind, "strength": strength, "verdict": verdict, "details": details, "tuning": tuning}


def summary():
    rows = [json.loads(path.read_text()) for path in FOLDER.glob("*.json")]
    print("| kind | right | refused, truly | flagged as cut off, truly | wrong | tuned |\n" + "|---" * 6 + "|")
    for kind in (*KINDS, "all"):
        own = [row for row in rows if kind in (row["kind"], "all")]
        count, tunings = Counter(row["verdict"] for row in own), [row["tuning"][0] for row in own if row["tuning"]]
        shares = " | ".join(str(count[verdict]) for verdict in ("right", "refused", "cut off", "WRONG"))
        print(f"| {kind} | {shares} | {sum(tunings)} of {len(tunings)} |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    js.use_cache()
    warnings.simplefilter("ignore")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for seed, tuned in strengths().items():
        if KINDS[seed % len(KINDS)] in (sys.argv[1:] or KINDS) and not (path := FOLDER / f"{seed}.json").exists():
            path.write_text(json.dumps(row := outcome(seed, tuned)))
            print(seed, *row.values(), flush=True)
    summary()
