"""Seeded small data sets of every family, fitted by lmmcli and by glmmTMB or clmm. Needs Rscript.

usage: hard_families.py [COUNT [FIRST_SEED]]
"""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import lmmcli
from lmmcli.models.distribution import distribution_of

WORSE = 1e-3  # in -2l
MODELS = [
    ("binomial", "logit", None),
    ("binomial", "probit", None),
    ("binomial", "cloglog", None),
    ("beta-binomial", "logit", None),
    ("poisson", "log", None),
    ("poisson", "sqrt", None),
    ("poisson", "log", "inflated"),
    ("poisson", "log", "hurdle"),
    ("negative-binomial", "log", None),
    ("negative-binomial", "log", "inflated"),
    ("negative-binomial", "log", "hurdle"),
    ("negative-binomial-linear", "log", None),
    ("gamma", "log", None),
    ("gamma", "log", "hurdle"),
    ("beta", "logit", None),
    ("student", "identity", None),
    ("ordinal", "logit", None),
]
RANDOM = ["(1 | g)", "(1 | g)", "(x | g)", "(1 | g) + (1 | h)", "(1 | g) + (1 | g:f)"]


def data_set(seed):
    rng = np.random.default_rng(seed)
    family, link, zeros = MODELS[seed % len(MODELS)]
    groups, size = rng.choice([5, 8, 15, 30]), rng.choice([4, 6, 10])
    n = groups * size
    g, h, f, x = np.arange(n) // size, rng.integers(6, size=n), rng.integers(2, size=n), rng.normal(size=n)
    sds = rng.choice([0, 0.3, 0.8, 1.5], 3) * [1, 0.4, 0.5]
    effects = sds[:, None] * rng.normal(size=(3, 30))
    eta = 0.3 + 0.4 * x + 0.5 * f + effects[0, g] + effects[1, g] * x + effects[2, h] + 4 * (link == "sqrt")
    trials = np.full(n, 8.0 if family == "beta-binomial" else rng.choice([1.0, 1.0, 8.0]))
    on_log_scale = family in ("gamma", "beta", "student")
    values = {
        "dispersion": rng.choice([0.5, 2.0]) if on_log_scale else rng.choice([0.0, 0.1, 0.8]),
        "df": rng.choice([0.0, 0.25]),
        "zeros": rng.choice([0.05, 0.3]),
        "thresholds": np.array([-0.8, 0.3, 1.5]),
    }
    y = distribution_of(family, link, zeros, None, 1).built().draw(rng, trials, eta, values)
    data = pd.DataFrame({"seed": seed, "y": y, "n": trials, "x": x, "f": np.array(["a", "b"])[f], "g": g, "h": h})
    spec = {"formula": f"y ~ x + f + {rng.choice(RANDOM)}", "family": family, "link": link}
    spec |= {"zeros": zeros} if zeros else {}
    return data, spec | ({"trials": "n"} if "binomial" in family and "negative" not in family else {})


def main(count=400, first=0):
    sets = {seed: data_set(seed) for seed in range(first, first + count)}
    answers = Path(tempfile.gettempdir()) / f"hard_families_{first}_{count}.json"
    if not answers.exists():
        with tempfile.TemporaryDirectory() as folder:
            data, specs = Path(folder, "data.csv"), Path(folder, "specs.json")
            pd.concat(table for table, _ in sets.values()).to_csv(data, index=False)
            specs.write_text(json.dumps({seed: spec for seed, (_, spec) in sets.items()}))
            subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), data, specs, answers], check=True)
    theirs = json.loads(answers.read_text())
    outcomes = Counter()
    start = time.perf_counter()
    for seed, (data, spec) in sets.items():
        results = lmmcli.run(spec, data)
        failure = results.results[0].error
        ours = None if failure else results.table("fit").minus2loglik[0]
        peer = theirs[str(seed)]
        if peer is not None and peer < 0 and spec["family"] not in ("gamma", "beta", "student"):
            peer = None  # no probabilities give that: it is the peer's rounding error
        if ours is None:
            outcome = "both failed" if peer is None else "ONLY LMMCLI FAILED"
        elif peer is None:
            outcome = "only the peer failed"
        else:
            outcome = "WORSE" if ours > peer + WORSE else "better" if ours < peer - WORSE else "the same"
        outcomes[outcome] += 1
        if failure or outcome.isupper():
            print(seed, outcome, len(data), *spec.values(), ours, peer, failure.message if failure else "")
    print(dict(outcomes), f"in {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
