"""Data and shortcuts that the tests share."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import lmmcli
from lmmcli.batch.job import prepare
from lmmcli.models.kinds import fit_candidate
from lmmcli.spec.load import Source
from lmmcli.study.study import Study

ROOT = Path(__file__).parent.parent
DATA = ROOT / "data"
QUICK = {"lsmeans": False, "diagnostics": False}
TVBO = "Sharpnessofmovement ~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:Picture)"


def read(name):
    return pd.read_csv(DATA / f"{name}.csv", keep_default_na=False, na_values=[""])


def run(data, formula, analyses=None, **keys):
    """`data` is a DataFrame, the name of a bundled file, or a path. Only the analyses named run, and anova."""
    spec = {"formula": formula, "analyses": QUICK | (analyses or {}), **keys}
    if isinstance(data, pd.DataFrame):
        return lmmcli.run(spec, data)
    return lmmcli.run({"data": DATA / f"{data}.csv" if isinstance(data, str) else data, **spec})


def codes(results):
    return list(results.table("warnings").code)


def messages(results):
    return " ".join(results.table("warnings").message)


def prepared(data, formula, **keys):
    """The designs, the candidate and the response, for tests of the engine."""
    study = Study(Source({"formula": formula, **keys}).spec, Path(), data)
    sample = prepare(study, *study.job(0))
    return sample.designs, study.attempts[0], sample.observed


def fitted(data, formula, **keys):
    return fit_candidate(*prepared(data, formula, **keys), keys.get("method") != "ml", None)


def trial(seed, subjects=14, times=4, missing=0.15):
    """Unbalanced, shuffled repeated measures: subjects in sites and arms, crossed with raters."""
    rng = np.random.default_rng(seed)
    subject, time = np.divmod(np.arange(subjects * times), times)
    n, rater = len(subject), rng.integers(5, size=len(subject))
    data = pd.DataFrame({"id": subject, "site": subject // 3, "rater": rater, "x": rng.normal(1, 1, n)})
    data = data.assign(time=np.cumsum([0, 1, 1.5, 0.7, 2, 1, 1, 1][:times])[time], w=rng.uniform(0.5, 3, n))
    data = data.assign(arm=np.array(["A", "B"])[subject % 2], f=np.array(["p", "q", "r"])[rng.integers(3, size=n)])
    effects = [rng.normal(size=n)[codes] for codes in (subject, data.site, rater, subject, rater)]
    noise = rng.normal(size=n)
    data["y"] = (
        5 + data.x + sum(effects[:3]) + 0.7 * data.x * (effects[3] + effects[4]) + noise + 0.5 * np.roll(noise, 1)
    )
    return data.sample(frac=1 - missing, random_state=seed).reset_index(drop=True)


def donors(seed=0):
    """Three donors in each of two groups, with four samples each. The donors of a group all but agree."""
    y = np.random.default_rng(seed).normal(size=(6, 4))
    y += np.array([0, 0.1, -0.1, 1, 1.1, 0.9])[:, None] - y.mean(axis=1, keepdims=True)
    return pd.DataFrame({"donor": np.repeat(list("uvwxyz"), 4), "group": np.repeat(["a", "b"], 12), "y": y.ravel()})


def die_on_1(index):
    """A job for a worker process."""
    return os._exit(1) if index == 1 else index


def files(folder):
    """The content of every file in it, hidden ones too."""
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def drawn(spec, data=None):
    """The results with their plots, and all those plots by name. Each has been drawn once."""
    from lmmcli.batch.job import PlotRequest
    from lmmcli.batch.run import run_study
    from lmmcli.parallel.workers import Workers
    from lmmcli.report.compose.overview.contents import overview_plots
    from lmmcli.report.figures.draw import render

    which = spec["output"]["plots"]["which"]
    results = run_study(Study(Source(spec).spec, Path(), data), Workers(), PlotRequest(which, 1))
    plots = [plot for plot in [*results.results[0].plots, *overview_plots(results)] if plot.name in which]
    assert all(render(plot, "png").startswith(b"\x89PNG") for plot in plots)
    return results, {plot.name: plot for plot in plots}
