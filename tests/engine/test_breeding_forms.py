"""The forms for fields and for one dense relationship, forced on small trials with gaps, against the dense oracle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_forms import assert_same_tables
from test_structure_oracle import LEVELS, case_of, compare_derivatives, compare_tables, periods, random_term

from lmmcli.engine.gaussian.after import subjects, whitening
from lmmcli.engine.gaussian.plan import planner

from helpers import fitted, run

ROW, COLUMN = ({"structure": "ar1", "time": name} for name in ("row", "col"))
FIELDS = {"subject": "f", "product": [ROW, COLUMN]}
RESIDUALS = [
    FIELDS,
    FIELDS | {"nugget": True},
    FIELDS | {"by": "f"},
    {"subject": "f", "product": [COLUMN | {"heterogeneous": True}, ROW | {"structure": "ar-time"}], "nugget": True},
    {"subject": "f", "product": [ROW | {"structure": "antedependence"}, COLUMN | {"structure": "arma"}]},
    {"product": [ROW, {"structure": "ar1", "time": "across"}], "nugget": True},
]
TERMS = [
    [],
    [("id",)],
    [("id", "fa", {"rank": 1}, "0 + f"), ("rater",)],
    [("id", "rr", {"rank": 2}, "0 + f"), ("rater", "diag", {"homogeneous": False}, "0 + f")],
    [("id", "us", {}, "x", None, "arm")],
    [("id", "us", {}, "1", "K"), ("rater",)],
    [("id", "fa", {"rank": 1}, "0 + f", "A")],
]


def sites(rng):
    """Eight genotypes in three fields of 5 by 4 plots, of which a fifth are missing."""
    site, row, col = np.indices((3, 5, 4)).reshape(3, -1)
    n, genotype = len(site), rng.permutation(len(site)) % 8
    data = pd.DataFrame({"f": [f"f{i + 1}" for i in site], "row": row, "col": col, "across": 4 * site + col})
    data = data.assign(id=np.array(LEVELS)[genotype + 2], arm=np.array(["A", "B"])[genotype % 2])
    data = data.assign(rater=rng.permutation(n) % 5, x=rng.uniform(0.5, 3, n), w=rng.uniform(0.5, 3, n))
    trend = rng.normal(size=(3, 5, 4)).cumsum(axis=1).cumsum(axis=2).ravel() / 2
    data["y"] = data.x + trend + 2 * rng.normal(size=8)[genotype] + rng.normal(size=n)
    return data[rng.random(n) > 0.2].sample(frac=1, random_state=1).reset_index(drop=True)


def force(monkeypatch, name, forced=True):
    monkeypatch.setattr(planner, name, -1e12 if forced else 1e12)


@pytest.mark.parametrize("seed", range(21))
def test_the_derivatives_of_fields(seed, relationships, monkeypatch):
    monkeypatch.setattr(whitening, "_LARGE_FIELD", 0)
    if seed % 2:
        monkeypatch.setattr("lmmcli.arrays._CHUNK", 20)
        monkeypatch.setattr("lmmcli.engine.gaussian.plan.grids._FEWEST_COLUMNS", 3)
    rng = np.random.default_rng(seed)
    data = sites(rng)
    terms = [random_term(data, *term) for term in TERMS[seed % 7]]
    case = case_of(data, terms, RESIDUALS[seed % 6], relationships, has_fixed=seed != 8, reml=seed % 4 > 0)
    compare_derivatives(rng, data, case, lambda model: [planner.as_grids(model)], with_draws=seed < 6)


@pytest.mark.parametrize("number", [1, 2, 5, 6])
def test_the_tables_of_fields(number, relationships, monkeypatch):
    force(monkeypatch, "_CALLS_OF_FIELD")
    data = sites(np.random.default_rng(number))
    case = case_of(data, [random_term(data, *term) for term in TERMS[number]], RESIDUALS[number % 2], relationships)
    assert fitted(data, case.formula, **case.keys).fit.plan.grids
    normalized = compare_tables(data, case).table("residuals").normalized
    order = np.lexsort((data.col, data.row, data.f))
    _, R = case.oracle.parts(case.oracle.theta)
    whitened = np.linalg.solve(np.linalg.cholesky(R[np.ix_(order, order)]), (R @ case.oracle.a)[order])
    assert_allclose(normalized[order], whitened, atol=1e-6)


def test_every_analysis_of_fields_gives_what_dense_blocks_give(monkeypatch):
    monkeypatch.setattr(subjects, "_DENSE", 0)
    analyses = dict.fromkeys(["lsmeans", "diagnostics", "residuals", "random_effects", "ranova", "variance_f"], True)
    analyses |= {"heritability": {"group": "id"}, "predict": {"at": {"x": 1}, "random": True}}
    arguments = sites(np.random.default_rng(2)), "y ~ f + x + (1 | id)", analyses
    dense = run(*arguments, residual=FIELDS, ddf="kenward-roger")
    force(monkeypatch, "_CALLS_OF_FIELD")
    assert_same_tables(dense, run(*arguments, residual=FIELDS, ddf="kenward-roger"))


RELATED = [
    [("id", "us", {}, "1", "K")],
    [("id", "us", {}, "1", "A"), ("rater", "us", {}, "x")],
    [("id", "us", {}, "1", "K", "arm"), ("rater",)],
]


@pytest.mark.parametrize("seed", range(6))
def test_the_derivatives_beside_one_eigendecomposition(seed, relationships):
    rng = np.random.default_rng(seed)
    data = periods(rng)
    case = case_of(data, [random_term(data, *term) for term in RELATED[seed % 3]], {}, relationships, reml=seed > 1)
    compare_derivatives(rng, data, case, lambda model: planner.spectral_splits(model), with_draws=False)


@pytest.mark.parametrize("terms", RELATED[:2])
@pytest.mark.parametrize("large_subjects", [False, True])
def test_the_tables_beside_one_eigendecomposition(terms, large_subjects, relationships, monkeypatch):
    force(monkeypatch, "_COST_OF_EIGENVECTORS")
    if large_subjects:
        monkeypatch.setattr(subjects, "_DENSE", 0)
        monkeypatch.setattr("lmmcli.arrays._CHUNK", 20)
    data = periods(np.random.default_rng(3))
    case = case_of(data, [random_term(data, *term) for term in terms], {}, relationships)
    assert fitted(data, case.formula, **case.keys).fit.plan.split.form == "spectral"
    compare_tables(data, case)
