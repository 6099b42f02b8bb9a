"""A `by` group gives exactly what `filter` gives for its rows, whatever the other groups hold."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli
from lmmcli.analyses.registry import ANALYSES, result_tables
from lmmcli.spec.tables import TABLES

from helpers import codes, trial

EVERY_ANALYSIS = {
    "step": {"keep": ["arm", "x", "(1 | id)"], "reduce_fixed": False},
    "describe": True,
    "anova": {"type": [1, 2, 3]},
    "panel": {"assessor": "rater", "product": "arm"},
    "lsmeans": {"letters": True, "sed": True},
    "differences": {"term": "arm"},
    "contrasts": [{"name": "means", "term": "arm", "levels": {"A": 1}}, {"name": "x", "coefficients": {"x": 1}}],
    "predict": {"at": {"x": [0, 9]}},
    "heritability": {"group": "id"},
    "ranova": True,
    "variance_f": True,
    "compare": {"models": {"less": "~ arm + (1 | id)"}, "bootstrap": 3},
    "confint": {"method": "bootstrap", "runs": 3},
    "simulate": {"term": "arm", "runs": 3},
    "derived": {"icc": "var(id) / (var(id) + 1)"},
    "scaling": {"assessor": "id"},
    "power": {"of": "id", "copies": [2]},
    "random_effects": True,
    "diagnostics": True,
    "residuals": True,
    "matrices": True,
}
FOR_SPECIAL_MODELS = ["loadings", "sensitivity", "map"]  # their own tests have a case with `by`
WITHOUT_REFITS = [name for name in EVERY_ANALYSIS if name not in ("step", "ranova", "compare", "confint", "simulate")]
ABOUT_OTHER_GROUPS = ["level_absent", "reference_changed"]
SERIES = {"subject": "id", "time": "time"}
MODELS = {
    "a lost reference level": ("f", {}),
    "centres and knots": ("scale(w) + ns(z, df = 2)", {}),
    "imputation": ("z", {"data": {"impute": {"z": ["arm"]}}}),
    "numbers here, words there": ("dose", {}),
    "an order of its own": ("mixed", {"factors": ["mixed"]}),
    "stored categories": ("f", {"residual": {"structure": "ar1", "subject": "id", "time": "stage"}}),
    "lags": ("f", {"residual": {"structure": "ar1", **SERIES}}),
    "lags of labels": ("f", {"residual": {"structure": "toeplitz", "bands": 2, "subject": "id", "time": "visit"}}),
    "numeric times": ("f", {"residual": {"structure": "ar-time", "subject": "id", "time": "clock"}}),
    "strata and weights": ("f", {"residual": {"by": "f"}, "weights": "w"}),
}


def run(frame, formula, analyses, **keys):
    return lmmcli.run({"formula": formula, "analyses": analyses, **keys}, frame)


def unlike_groups(seed):
    """Group `one`, shuffled among the rows of another with other visits, levels, means and kinds of cells."""
    rng = np.random.default_rng(seed)
    one = trial(seed, 24).assign(part="one", f=lambda d: d.f.replace("p", "r"))
    one["time"] = 2 * one.time.rank(method="dense")
    one["dose"] = rng.choice(["1", "2", "4.5"], len(one))
    one["mixed"] = rng.choice(["1e1", "2", "-3"], len(one))
    one["clock"] = one.time.astype(str)
    other = trial(seed + 100, 30, times=7).assign(part="other", w=lambda d: 10 * d.w)
    other["time"] = other.time.rank(method="dense") ** 2 - 4
    other["dose"] = other["mixed"] = rng.choice(["low", "high"], len(other))
    other["clock"] = (pd.Timestamp("2020-02-01") + pd.to_timedelta(other.time, "D")).astype(str)
    data = pd.concat([one, other]).sample(frac=1, random_state=seed).reset_index(drop=True)
    data["z"] = (rng.normal(size=len(data)) + 5 * (data.part == "other")).mask(rng.random(len(data)) < 0.1)
    data["y"] = data.y.mask(rng.random(len(data)) < 0.1)
    data["visit"] = "V" + (data.time + 10).astype(int).astype(str)
    data["stage"] = pd.Categorical(data.time, ordered=True)
    return data


def test_every_analysis_is_covered():
    assert set(EVERY_ANALYSIS) | set(FOR_SPECIAL_MODELS) == set(ANALYSES)


@pytest.mark.parametrize(("seed", "model"), list(enumerate(MODELS)))
def test_a_group_gives_what_a_filter_gives(seed, model):
    data, (terms, keys) = unlike_groups(seed), MODELS[model]
    formula = f"y ~ arm + x + {terms} + (1 | id)"
    names = list(EVERY_ANALYSIS) if model in ("a lost reference level", "imputation") else WITHOUT_REFITS
    analyses = {name: EVERY_ANALYSIS[name] for name in names}
    grouped = run(data, formula, analyses, by="part", **keys)
    alone = run(data, formula, analyses, filter='part == "one"', **keys)
    assert list(alone.table("status").status) == ["ok"]
    declared = [table.name for name in names for table in ANALYSES[name].tables]
    if "time" not in keys.get("residual", {}):
        declared.remove("retention")  # which needs subjects and times
    for name in ["fit", "variables", "variance", "coefficients", "warnings", *declared]:
        expected = alone.table(name)
        found = grouped.table(name).query("by_part == 'one'")
        if name == "warnings":
            found = found[~found.code.isin(ABOUT_OTHER_GROUPS)]
        assert as_values(found[expected.columns]) == as_values(expected), name


def as_values(table):
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def test_gaps_get_the_mean_of_their_own_group():
    data = unlike_groups(1).assign(y2=lambda d: d.y + d.x)
    spec = {"by": "part", "responses": ["y", "y2"], "factors": {"f": {"reference": "p"}}}
    request = {"response_correlations": True}
    imputed = run(data, "~ z + f", request, data={"impute": {"z": []}}, **spec)
    filled = run(data.assign(z=data.z.fillna(data.groupby("part").z.transform("mean"))), "~ z + f", request, **spec)
    for name in ("coefficients", "response_correlations"):
        pd.testing.assert_frame_equal(imputed.table(name), filled.table(name))
    assert list(imputed.table("warnings").code).count("reference_changed") == 2


@pytest.mark.parametrize(
    ("written", "used"),
    [
        ("x * arm + f + (1 | id)", "x + f + (1 | id)"),
        ("0 + ARM + ARM:x + (1 | arm/id)", "x + (1 | id)"),
        ("factor(arm):f + x + (arm | id)", "x + f + (1 | id)"),
    ],
)
def test_a_by_column_drops_out_of_the_formula(written, used):
    data = trial(2)
    results = run(data, f"y ~ {written}", {"compare": {"models": {"less": "~ arm + (1 | id)"}}}, by="arm")
    assert codes(results).count("by_in_formula") == 2
    alone = run(data[data.arm == "B"], f"y ~ {used}", {"compare": {"models": {"less": "~ (1 | id)"}}})
    for name in ("coefficients", "compare"):
        assert_allclose(results.table(name).query("by_arm == 'B'").p, alone.table(name).p, rtol=1e-5)


def test_every_analysis_gives_the_columns_that_it_declares():
    results = run(trial(1, 24), "y ~ arm + x + (1 | id)", EVERY_ANALYSIS)
    for name in result_tables(ANALYSES):
        table = TABLES[name]
        found = results.results[0].tables.get(name, table.columns)  # some need an option
        assert {*table.columns} <= {*found} <= {*table.possible_columns}, name


def test_a_by_column_in_an_expression_is_refused_with_a_cure_that_works():
    data, analyses = trial(1, 24), {"lsmeans": True}
    with pytest.raises(lmmcli.LmmError, match=r"'time' is under `by`.* `filter`"):
        run(data, "y ~ arm + I(x * time)", analyses, by="time")
    assert "is under `by`" in run(data, "y ~ arm + offset(time)", analyses, by="time").table("status").message[0]
    alone = run(data, "y ~ arm + I(x * time) + offset(time)", analyses, filter="time == 1")
    assert list(alone.table("status").status) == ["ok"]
