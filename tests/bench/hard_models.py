"""Small designs with 3 or 4 correlated random effects, most of them singular: our REML criterion beside lme4's.

usage: hard_models.py [COUNT [FIRST_SEED]]      Needs Rscript with lme4. R's answers are kept between runs.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lmmcli

EFFECTS = ["x1 + x2", "x1 + x2 + x3", "a * b", "a + x1", "f", "f + x1"]


def design(seed):
    rng = np.random.default_rng(seed)
    groups, size, effects = rng.integers(5, 21), rng.integers(6, 13), EFFECTS[seed % len(EFFECTS)]
    n, within = groups * size, np.tile(np.arange(size), groups)
    data = pd.DataFrame(rng.normal(rng.normal(size=3), size=(n, 3)).round(3), columns=["x1", "x2", "x3"])
    data = data.assign(id=np.repeat(np.arange(groups), size), a=within % 2, b=within // 2 % 2, f=within % 3)
    columns = {"a * b": [data.a, data.b, data.a * data.b], "f": [data.f == 1, data.f == 2]}
    Z = [np.ones(n)] + [x for term in effects.split(" + ") for x in columns.get(term) or [data[term]]]
    root = rng.normal(size=(len(Z), rng.integers(1, len(Z) + 1))) * rng.choice([0, 0.2, 0.5, 1, 3], (len(Z), 1))
    u = root @ rng.normal(size=(root.shape[1], groups))
    data["y"] = ((np.array(Z, float) * u[:, data.id]).sum(axis=0) + rng.normal(size=n)).round(4)
    for name in "abf":
        data[name] = name + data[name].astype(str)
    return data[rng.random(n) > rng.choice([0, 0.2])].assign(design=seed, formula=f"y ~ {effects} + ({effects} | id)")


def lme4_criteria(designs, name):
    folder = Path(tempfile.gettempdir()) / "lmmcli-bench"
    folder.mkdir(exist_ok=True)
    data, answers = folder / f"{name}.csv", folder / f"{name}-lme4.csv"
    if not answers.exists():
        pd.concat(designs).to_csv(data, index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), data, answers], check=True)
    return pd.read_csv(answers)


def main(count=1000, first=0):
    designs = [design(seed) for seed in range(first, first + count)]
    theirs, fits = lme4_criteria(designs, f"hard-{first}-{count}"), []
    for data in designs:
        spec = {"formula": data.formula.iloc[0], "analyses": dict.fromkeys(["anova", "lsmeans", "diagnostics"], False)}
        results = lmmcli.run(spec, data)
        fits.append(results.table("fit").iloc[0] if results.table("status").status[0] == "ok" else pd.Series())
    ours = pd.DataFrame(fits).reset_index(drop=True)
    excess, failed = ours.minus2loglik - theirs.min(axis=1), ours.minus2loglik.isna()
    print(f"{count} designs, {ours.singular.sum()} singular, {failed.sum()} failed")
    print(f"worse than the best of lme4 by over 1e-4: {(excess > 1e-4).sum()} (largest excess {excess.max():.1e})")
    print(f"better by over 1e-4: {(excess < -1e-4).sum()} (largest gain {-excess.min():.2f})")
    for name in theirs:
        print(f"{name} alone is worse than lmmcli by over 1e-4: {(theirs[name] - ours.minus2loglik > 1e-4).sum()}")
    if bad := (first + np.flatnonzero(failed | (excess > 1e-4))).tolist():
        print("seeds:", *bad)
    return bool(bad)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
