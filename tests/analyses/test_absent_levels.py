"""A result that lacks a level of the file says so, and loses only what needs that level."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli

from helpers import codes, run, trial


def without(level):
    """The response y, and a copy `gappy` that was never measured at one level of f."""
    return trial(1, 30).assign(gappy=lambda d: d.y.mask(d.f == level))


def of_gappy(results, table):
    return results.table(table).query("response == 'gappy'").reset_index(drop=True)


@pytest.mark.parametrize("responses", [["y", "gappy"], ["gappy"]])
def test_only_the_contrasts_that_need_the_level_are_empty(responses):
    data = without("r")
    contrasts = [
        {"name": "needs", "term": "f", "levels": {"r": 1, "p": -1}},
        {"name": "needs in a cell", "term": "arm:f", "levels": {"A:r": 1, "B:r": -1}},
        {"name": "needs the coefficient", "coefficients": {"f[r]": 1}},
        {"name": "needs in one row", "term": "f", "levels": [{"q": 1, "p": -1}, {"r": 1, "p": -1}]},
        {"name": "weight 0", "term": "f", "levels": {"q": 1, "p": -1, "r": 0}},
        {"name": "another coefficient", "coefficients": {"f[q]": 1}},
    ]
    results = run(data, "~ arm * f", {"contrasts": contrasts}, responses=responses)
    table = of_gappy(results, "contrasts")
    assert list(table.p.isna()) == list(table.note.notna()) == [True, True, True, True, False, False]
    cells = data.groupby(["arm", "f"]).y.mean().unstack()
    assert_allclose(table.estimate[4:], [(cells.q - cells.p).mean(), (cells.q - cells.p)["A"]])
    assert list(of_gappy(results, "warnings").code) == codes(results) == ["rows_dropped", "level_absent"]


@pytest.mark.parametrize("family", ["slice", "all"])
def test_differences_from_an_absent_control_are_empty_and_the_joint_test_stands(family):
    request = {"differences": {"term": "f", "control": "q", "family": family}}
    results = run(without("q"), "~ f", request, responses=["y", "gappy"])
    table = of_gappy(results, "differences")
    assert list(table.contrast) == ["p - q", "r - q"] and table.note.str.contains("lack").all()
    assert table[["estimate", "p", "p_adjusted"]].isna().all(axis=None)
    assert_allclose(of_gappy(results, "slices").f, of_gappy(results, "anova").f)


@pytest.mark.parametrize(
    ("coding", "level", "name", "changed"),
    [
        ("treatment", "p", "f[r]", True),
        ("sas", "r", "f[p]", True),
        ("sum", "r", "f[p]", True),
        ("sum", "q", "f[p]", False),
    ],
)
def test_a_coefficient_whose_meaning_changed_has_no_contrast(coding, level, name, changed):
    contrasts = [{"name": name, "coefficients": {name: 1}}, {"name": "x", "coefficients": {"x": 1}}]
    results = run(without(level), "~ f + x", {"contrasts": contrasts}, responses=["y", "gappy"], coding=coding)
    assert list(results.table("contrasts").estimate.isna()) == [False, False, True, False]
    assert ("reference_changed" in codes(results)) == changed


def test_no_warning_where_the_levels_are_meant_to_differ():
    data = without("p").assign(block=lambda d: d.arm + d.f)
    assert codes(run(data, "y ~ block", by="arm")) == []  # each arm has blocks of its own
    assert codes(run(data, "y ~ f", filter='f != "p"', factors={"f": {"levels": list("pqr")}})) == []
    assert codes(run(data.assign(f=pd.Categorical(data.f, list("opqr"), ordered=True)), "y ~ f")) == []
    assert codes(run(data, "gappy ~ 0 + f")) == ["rows_dropped", "level_absent"]  # no level is a reference


@pytest.mark.parametrize(
    "analyses",
    [
        {"differences": {"term": "f", "control": "s"}},
        {"contrasts": {"name": "c", "term": "arm:f", "levels": {"A:s": 1}}},
        {"contrasts": {"name": "c", "coefficients": {"f[s]": 1}}},
    ],
)
def test_a_level_that_no_row_has_is_still_an_error(analyses):
    with pytest.raises(lmmcli.LmmError, match=r"no (level|coefficient)"):
        run(without("r"), "~ arm * f", analyses, responses=["y", "gappy"])
