"""Small data sets across the covariance structures: our -2 log likelihood beside nlme's, lme4's and glmmTMB's.

usage: hard_structures.py [COUNT [FIRST_SEED]]      Needs Rscript with those three. R's answers are kept between runs.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import lmmcli

TOLERANCE = 1e-4  # in -2l
SERIES = {"subject": "id", "time": "t"}
KERNELS = {
    "exponential": "corExp",
    "gaussian": "corGaus",
    "spherical": "corSpher",
    "linear": "corLin",
    "rational-quadratic": "corRatio",
}


class Kind(NamedTuple):
    data: object  # makes a data set from a random generator
    random: str
    residual: dict
    calls: dict  # by package


def series(rng):
    """ARMA(1, 1) series with gaps. Any of a subject effect, a nugget and a trend in the SD may be absent."""
    subjects, times = rng.integers(5, 16), rng.integers(5, 11)
    shocks = rng.normal(size=(times + 20, subjects))
    phi, theta = rng.uniform(-0.6, 0.95), rng.choice([0, -0.5, 0.6])
    e = np.zeros_like(shocks)
    for t in range(1, len(e)):
        e[t] = phi * e[t - 1] + shocks[t] + theta * shocks[t - 1]
    data = _grid(rng, subjects, times)
    noise = e[20 + data.t, data.id] + rng.choice([0, 0.7]) * rng.normal(size=len(data))
    effects = rng.choice([0, 0.5, 2]) * rng.normal(size=subjects)
    return _finished(rng, data.assign(y=effects[data.id] + noise * data.x ** rng.choice([0, 1])))


def field(rng):
    """Plots on a grid or scattered, with an exponential or a Gaussian kernel, and perhaps a nugget."""
    data = _grid(rng, rng.integers(5, 10), rng.integers(5, 10))
    jitter = rng.choice([0, 0.4]) * rng.uniform(-1, 1, (len(data), 2))
    places = (data[["id", "t"]].to_numpy() + jitter).round(2)
    h = np.linalg.norm(places[:, None] - places, axis=2) / rng.choice([0.5, 1.5, 4])
    V = np.exp(-(h ** rng.choice([1, 2]))) + rng.choice([0.05, 0.3, 1]) * np.eye(len(data))
    y = np.linalg.cholesky(V) @ rng.normal(size=len(data))
    return _finished(rng, data.assign(east=places[:, 0], north=places[:, 1], y=y))


def environments(rng, replicates=2):
    """Genotypes in 4 or 5 environments, with a G of any rank in which some variances may be zero."""
    genotypes, k = rng.integers(8, 26), rng.integers(4, 6)
    data = pd.concat([_grid(rng, genotypes, k) for _ in range(replicates)], ignore_index=True)
    loadings = rng.normal(rng.choice([0, 1]), size=(k, rng.integers(1, k + 1))) * rng.choice([0, 0.4, 1], (k, 1))
    u = loadings @ rng.normal(size=(loadings.shape[1], genotypes))
    return _finished(rng, data.assign(y=u[data.t, data.id] + rng.normal(size=len(data))))


def items(rng):
    return environments(rng, replicates=1)


def _grid(rng, subjects, times):
    subject, time = np.divmod(np.arange(subjects * times), times)
    x = rng.uniform(0.5, 3, len(time)).round(2)
    data = pd.DataFrame({"id": subject, "t": time, "x": x, "day": (time + rng.uniform(0, 0.7, len(time))).round(2)})
    data["f"] = "f" + (10 + data.t).astype(str)
    data["arm"] = np.where(subject % 2, "A", "B")
    return data


def _finished(rng, data):
    kept = (rng.random(len(data)) > rng.choice([0, 0.15])) | (data.id == 0)  # so that every time has a row
    return data.assign(y=(data.y + data.x).round(4))[kept]


def gls(arguments):
    return {"nlme": f"gls(y ~ x, d, {arguments}, method = how)"}


def lme(arguments):
    return {"nlme": f"lme(y ~ x, d, ~ 1 | id, {arguments}, method = how)"}


def lmer(random):
    return {"lme4": f"lmer(y ~ x + {random}, d, REML = reml)"}


def tmb(random, dispersion="1"):
    return {"glmmTMB": f"glmmTMB(y ~ x + {random}, d, dispformula = ~ {dispersion}, REML = reml, se = FALSE)"}


def arma(p, q, beside_intercept=False):
    residual = {"structure": "arma", "order": [p, q], **SERIES}
    correlation = f"correlation = corARMA(form = ~ t | id, p = {p}, q = {q})"
    if beside_intercept:
        return Kind(series, "(1 | id)", residual, lme(correlation))
    return Kind(series, "", residual, gls(correlation))


def kernel(name, nugget):
    residual = {"structure": name, "coordinates": ["east", "north"], "nugget": nugget}
    correlation = f"correlation = {KERNELS[name]}(form = ~ east + north, nugget = {str(nugget).upper()})"
    return Kind(field, "", residual, gls(correlation))


def structured(random, in_glmmtmb=None, in_lme4=True):
    return Kind(environments, random, {}, tmb(in_glmmtmb or random) | (lmer(random) if in_lme4 else {}))


AR1 = {"structure": "ar1", **SERIES}
COR_AR1 = "correlation = corAR1(form = ~ t | id)"
KINDS = {
    "arma(1, 1)": arma(1, 1),
    "arma(2, 1)": arma(2, 1),
    "arma(0, 2)": arma(0, 2),
    "arma(1, 1), intercept": arma(1, 1, beside_intercept=True),
    **{name: kernel(name, False) for name in KERNELS},
    **{f"{name}, nugget": kernel(name, True) for name in KERNELS},
    "ar1, nugget": Kind(series, "", AR1 | {"nugget": True}, tmb("ar1(0 + f | id)")),
    "ar-time, nugget, intercept": Kind(
        series,
        "(1 | id)",
        {"structure": "ar-time", "subject": "id", "time": "day", "nugget": True},
        lme("correlation = corExp(form = ~ day | id, nugget = TRUE)"),
    ),
    "sum": Kind(
        series,
        "",
        {"sum": [AR1, {"structure": "ar1", "subject": "arm", "time": "t"}], "nugget": True},
        tmb("ar1(0 + f | id) + ar1(0 + f | arm)"),
    ),
    "power": Kind(
        series, "(1 | id)", AR1 | {"variance": {"power": "x"}}, lme(f"{COR_AR1}, weights = varPower(form = ~x)")
    ),
    "exponential SD": Kind(
        series,
        "(1 | id)",
        {"variance": {"exponential": "x"}},
        lme("weights = varExp(form = ~x)") | tmb("(1 | id)", "x"),
    ),
    "levels": Kind(
        series, "", AR1 | {"variance": {"levels": "arm"}}, gls(f"{COR_AR1}, weights = varIdent(form = ~ 1 | arm)")
    ),
    "factor-analytic": Kind(
        items, "", {"structure": "factor-analytic", "subject": "id", "time": "f"}, tmb("rr(0 + f | id, d = 1)", "0 + f")
    ),
    "cs()": structured("cs(0 + f | id)"),
    "cs(hom)": structured("cs(0 + f | id, hom = TRUE)", "homcs(0 + f | id)"),
    "ar1()": structured("ar1(0 + f | id)"),
    "ar1(het)": structured("ar1(0 + f | id, hom = FALSE)", "hetar1(0 + f | id)"),
    "toep()": structured("toep(0 + f | id)", in_lme4=False),
    "toep(hom)": structured("toep(0 + f | id, hom = TRUE)", "homtoep(0 + f | id)", in_lme4=False),
    "diag()": structured("diag(0 + f | id)"),
    "rr()": structured("rr(0 + f | id, d = 2)", in_lme4=False),
    "fa()": structured("fa(0 + f | id, d = 1)", "rr(0 + f | id, d = 1) + diag(0 + f | id)", in_lme4=False),
}


class Design(NamedTuple):
    seed: int
    name: str  # of its kind
    method: str
    data: pd.DataFrame


def design(seed):
    name = list(KINDS)[seed % len(KINDS)]
    method = "ml" if seed // len(KINDS) % 3 == 2 else "reml"
    return Design(seed, name, method, KINDS[name].data(np.random.default_rng(seed)))


def their_criteria(designs, name):
    """A row for each design and package."""
    folder = Path(tempfile.gettempdir()) / "lmmcli-bench"
    folder.mkdir(exist_ok=True)
    data, calls, answers = (folder / f"{name}-{part}.csv" for part in ("data", "calls", "answers"))
    if not answers.exists():
        pd.concat([d.data.assign(design=d.seed) for d in designs]).to_csv(data, index=False)
        rows = [(d.seed, d.method, *call) for d in designs for call in KINDS[d.name].calls.items()]
        pd.DataFrame(rows, columns=["design", "method", "package", "call"]).to_csv(calls, index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), data, calls, answers], check=True)
    return pd.read_csv(answers)


def fit(design):
    kind = KINDS[design.name]
    spec = {
        "formula": f"y ~ x + {kind.random}" if kind.random else "y ~ x",
        "residual": kind.residual,
        "method": design.method,
        "analyses": dict.fromkeys(["anova", "lsmeans", "diagnostics"], False),
    }
    return lmmcli.run(spec, design.data)


def our_criterion(design):
    results = fit(design)
    return results.table("fit").minus2loglik[0] if results.table("status").status[0] == "ok" else np.nan


def main(count=300, first=0):
    designs = {seed: design(seed) for seed in range(first, first + count)}
    table = their_criteria(designs.values(), f"structures-{first}-{count}")
    ours = pd.Series({seed: our_criterion(one) for seed, one in designs.items()})
    table["excess"] = table.design.map(ours) - table.minus2loglik
    print(f"{count} designs, {ours.isna().sum()} failed")
    for package, rows in table.groupby("package"):
        print(
            f"{package}: {len(rows)} designs, {rows.minus2loglik.isna().sum()} failed; lmmcli is better in "
            f"{(rows.excess < -TOLERANCE).sum()} and worse in {(rows.excess > TOLERANCE).sum()}"
        )
    bad = table[table.design.map(ours).isna() | (table.excess > TOLERANCE)]
    for row in bad.itertuples():
        print(f"seed {row.design}, {designs[row.design].name}: {row.package} {row.minus2loglik:.5f}, {row.excess:+.5f}")
    return not bad.empty


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
