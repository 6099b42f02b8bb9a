"""Computed columns, against pandas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli
from lmmcli.dataset.computing import Computed
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.sources import open_frame

from helpers import DATA, run, trial


def computed(frame, definitions, **options):
    return Computed(open_frame(frame, FileOptions(**options)).data, definitions).data


@pytest.mark.parametrize("seed", range(12))
def test_random_tables_give_the_columns_of_pandas(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(5, 80))
    frame = pd.DataFrame(
        {"x": rng.normal(size=n).round(seed % 3), "y": rng.normal(size=n), "b": rng.integers(4, size=n)}
    )
    frame = frame.assign(a=rng.choice(list("uvw"), n)).mask(rng.random((n, 4)) < 0.15)
    summaries = {
        "mean": "mean",
        "sd": "std",
        "median": "median",
        "min": "min",
        "max": "max",
        "sum": "sum",
        "count": "count",
    }
    expected = {}
    for ours, theirs in summaries.items():
        expected[f"{ours}(x)"] = frame.x.agg(theirs)
        expected[f"{ours}(x, by = a)"] = frame.groupby("a").x.transform(theirs)
        expected[f"y - {ours}(x * y, by = c(a, b))"] = frame.y - (frame.x * frame.y).groupby(
            [frame.a, frame.b]
        ).transform(theirs)
    expected |= {
        "mean(ifelse(b == 0, y, NA), by = a)": frame.y.where(frame.b == 0).groupby(frame.a).transform("mean"),
        "ifelse(x > 0, log(x), -y)": np.log(frame.x.where(frame.x > 0))
        .where(frame.x > 0, -frame.y)
        .where(frame.x.notna()),
        "round(y, 1) + round(10 * x)": frame.y.round(1) + (10 * frame.x).round(),
        'as.numeric(a in ["u", "v"])': (1.0 * frame.a.isin(["u", "v"])).where(frame.a.notna()),
        "count(a, by = b)": frame.groupby("b").a.transform("count"),
    }
    data = computed(frame, {f"c{i}": source for i, source in enumerate(expected)})
    for i, (source, values) in enumerate(expected.items()):
        assert_allclose(data.numbers(f"c{i}"), np.broadcast_to(values, n), atol=1e-12, err_msg=source)


def test_text_truth_dates_and_markers():
    frame = pd.DataFrame({"v": ["1.5", "<LOQ", "3", "4"], "day": ["2026-01-01", "2026-01-03", "", "2026-02-01"]})
    definitions = {
        "value": 'ifelse(v == "<LOQ", 0.5, v)',
        "high": "value > 2",
        "kind": 'ifelse(high, "hög", ifelse(value > 1, "mid", NA))',
        "days": "as.numeric(day) - min(as.numeric(day))",
        "low": "value - 102",
    }
    data = computed(frame, definitions, missing=("", "-99"))
    assert data.numbers("value").tolist() == [1.5, 0.5, 3, 4]
    assert data.column("high").factor().levels == ["FALSE", "TRUE"] and data.numbers("high").tolist() == [0, 0, 1, 1]
    assert data.texts("kind").tolist() == ["mid", "", "hög", "hög"]
    assert_allclose(data.numbers("days"), [0, 2, np.nan, 31])
    assert data.numbers("low")[2] == -99


@pytest.mark.parametrize(
    ("definitions", "words"),
    [
        ({"a": "xx + 1"}, "no column 'xx'. Did you mean 'x'"),
        ({"a": "b + 1", "b": "a"}, "circular"),
        ({"a": "a + 1"}, "itself"),
        ({"X": "1"}, "already have a column"),
        ({"a": 'ifelse(x > 0, "up", 0)'}, "text in some rows and numbers in others"),
        ({"a": "arm + 1"}, "numbers are needed"),
        ({"a": "x / (time - time)"}, "divides by zero on line 1"),
        ({"a": "(time - mean(time, by = time)) / sd(time, by = time)"}, "divides by zero"),
        ({"a": "log(time)"}, "infinite or undefined"),
        ({"a": "max(x, w)"}, "runs down the rows"),
        ({"a": "mean(x, group = id)"}, "by = a"),
        ({"a": '__import__("os")'}, "has no function"),
        ({"a": "round(x, w)"}, "whole number of decimals"),
    ],
)
def test_faults_are_named(definitions, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        lmmcli.run({"data": {"compute": definitions}, "formula": "y ~ x"}, trial(1))


def test_a_computed_column_serves_wherever_a_column_does():
    data = trial(1, 30)
    definitions = {
        "z": "y - x",
        "v": "1 / w",
        "odd": 'ifelse(id > 14, "late", "early")',
        "g": "round(id / 2)",
        "k": "x > -9",
    }
    ready = data.assign(
        z=data.y - data.x, v=1 / data.w, odd=np.where(data.id > 14, "late", "early"), g=(data.id / 2).round()
    )
    spec = {"formula": "z ~ arm + (1 | g)", "weights": "v", "by": "odd"}
    ours = lmmcli.run(spec | {"data": {"compute": definitions}, "filter": "k == TRUE"}, data)
    pd.testing.assert_frame_equal(ours.table("coefficients"), lmmcli.run(spec, ready).table("coefficients"))
    assert "Computed:  z = y - x" in str(ours)


def test_new_rows_take_the_summaries_of_the_data(tmp_path):
    data = trial(1)
    pd.DataFrame({"id": [3, 99, 99], "x": [5.0, 1.0, 2.0]}).to_csv(tmp_path / "new.csv", index=False)
    definitions = {"between": "mean(x, by = id)", "within": "x - between", "centred": "between - mean(x)"}
    spec = {"data": {"compute": definitions}, "formula": "y ~ within + centred"}
    results = lmmcli.run(spec | {"analyses": {"predict": {"data": str(tmp_path / "new.csv")}}}, data)
    between = np.array([data.x[data.id == 3].mean(), 1.5, 1.5])
    X = np.column_stack([np.ones(3), [5, 1, 2] - between, between - data.x.mean()])
    assert_allclose(results.table("predictions").estimate, X @ results.table("coefficients").estimate)


def test_a_formula_points_to_compute():
    with pytest.raises(lmmcli.LmmError, match=r"data\.compute"):
        run(trial(1), "y ~ ifelse(x > 0, 1, 0)")


def test_a_misspelt_level_in_a_definition_gets_a_warning():
    source = {"path": str(DATA / "survey.csv"), "compute": {"y": 'ifelse(habitat == "Wood", 2 * mass, mass)'}}
    assert "unknown_level" in list(lmmcli.fit(source, "y ~ season").table("warnings").code)
