"""The planner's choice of form changes no table. test_engine.py holds each form against the dense oracle."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.signal import lfilter
from test_engine import force_markov_form, force_sparse_factor

from lmmcli.engine.gaussian.after import subjects
from lmmcli.engine.gaussian.plan.planner import choose_split

from helpers import fitted, prepared, run, trial

ANALYSES = {
    "anova": True,
    "lsmeans": True,
    "random_effects": True,
    "diagnostics": True,
    "residuals": True,
    "predict": {"at": {"x": [0, 2]}},
    "heritability": {"group": "id"},
}


def assert_same_tables(one, other):
    """To the accuracy of second derivatives by differences, which the df and standard errors of variances inherit.

    A limit may lie near zero, so each error is measured against the largest value of its column.
    """
    assert one.table("status").status[0] != "failed"
    assert list(one.tables) == list(other.tables)
    for name in one.tables:
        left, right = (r.table(name).drop(columns=["iterations", "gradient"], errors="ignore") for r in (one, other))
        for column in left.select_dtypes(float):
            size = max(left[column].abs().fillna(0).max(), 0.1)
            left[column], right[column] = left[column] / size, right[column] / size
        assert_frame_equal(left, right, rtol=0, atol=1e-4, obj=name)


@pytest.mark.parametrize(
    ("random", "keys"),
    [
        ("(1 | id) + (1 | rater)", {"ddf": "kenward-roger"}),
        ("(1 | id) + (x | rater) + (1 | site)", {"weights": "w"}),
        ("(1 | id) + (1 | rater)", {"method": "ml", "residual": {"by": "arm"}}),
        ("(1 | gr(id, cov = A)) + (1 | rater)", {"ddf": "kenward-roger"}),
    ],
)
def test_a_sparse_factor_gives_the_tables_of_a_dense_one(random, keys, monkeypatch, tmp_path):
    data = trial(3, subjects=30).eval("id = id + 1")
    if "cov" in random:
        rng = np.random.default_rng(0)
        animals = [*(f"founder{i}" for i in range(4)), *data.id.unique()]
        parents = [rng.choice(np.array(animals[:i], object), 2, False) if i > 3 else ["", ""] for i in range(34)]
        pd.DataFrame(parents, animals, ["sire", "dam"]).to_csv(tmp_path / "A.csv", index_label="animal")
        keys = {**keys, "relationships": {"A": {"pedigree": str(tmp_path / "A.csv")}}}
    dense = run(data, f"y ~ arm + x + {random}", ANALYSES, **keys)
    force_sparse_factor(monkeypatch)
    assert_same_tables(dense, run(data, f"y ~ arm + x + {random}", ANALYSES, **keys))


@pytest.mark.parametrize("large_subjects", [False, True])
@pytest.mark.parametrize(
    ("random", "pattern", "keys"),
    [
        ("(1 | id)", {"structure": "ar-time"}, {"ddf": "kenward-roger", "weights": "w"}),
        ("(x | gr(id, by = arm))", {"structure": "ar1", "by": "arm"}, {"method": "ml"}),
        ("(1 | site) + (1 | rater)", {"structure": "antedependence"}, {"ddf": "kenward-roger"}),
        ("(1 | id:f) + (1 | id)", {"structure": "ar1", "variance": {"exponential": "x"}}, {}),
    ],
)
def test_the_markov_form_gives_the_tables_of_dense_blocks(random, pattern, keys, large_subjects, monkeypatch):
    if large_subjects:
        monkeypatch.setattr(subjects, "_DENSE", 0)
    data, formula = trial(4, subjects=30), f"y ~ arm + x + {random}"
    analyses = {**ANALYSES, "residuals": {"subject": "id"}, "heritability": False}
    keys = {**keys, "residual": {**pattern, "subject": "id", "time": "time"}}
    force_markov_form(monkeypatch, forced=False)
    dense = run(data, formula, analyses, **keys)
    force_markov_form(monkeypatch)
    assert fitted(data, formula, **keys).fit.plan.series
    assert_same_tables(dense, run(data, formula, analyses, **keys))


def test_a_markov_series_may_be_of_any_length():
    """For a long AR(1) series, rho has the standard error sqrt((1 - rho^2) / n) (Box and Jenkins)."""
    n, rho = 20_000, 0.6
    y = lfilter([1], [1, -rho], np.random.default_rng(2).normal(size=n))
    pattern = {"structure": "ar-time", "time": "t"}
    results = run(pd.DataFrame({"y": y, "t": range(n)}), "y ~ 1", {"diagnostics": True}, residual=pattern)
    row = results.table("variance").query("kind == 'correlation'").iloc[0]
    assert row.estimate == pytest.approx(np.corrcoef(y[1:], y[:-1])[0, 1], abs=2e-4)
    assert row.std_error == pytest.approx(np.sqrt((1 - row.estimate**2) / n), rel=1e-3)


@pytest.mark.parametrize(("reach", "is_sparse"), [(3, True), (1500, False)])
def test_the_factor_is_sparse_only_where_it_would_not_fill_in(reach, is_sparse):
    """Each of 3,000 pupils meets 6 of 1,500 teachers, who are within some reach of each other."""
    rng = np.random.default_rng(1)
    pupil = np.repeat(np.arange(3000), 6)
    teacher = (pupil // 2 + rng.integers(reach, size=len(pupil))) % 1500
    data = pd.DataFrame({"y": rng.normal(size=len(pupil)), "pupil": pupil, "teacher": teacher})
    designs, candidate, _ = prepared(data, "y ~ (1 | pupil) + (1 | teacher)")
    assert bool(choose_split(designs.model(candidate)).fill) == is_sparse
