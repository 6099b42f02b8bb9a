"""Analyses that once printed a finding which the data do not support. Expected values are closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli
from lmmcli.report.significance import deciding_p

from helpers import codes, donors, messages, run, trial


def many_arms(seed):
    """Eight arms, of which two differ by 2.3 standard errors, and two responses that are nearly the same."""
    rng = np.random.default_rng(seed)
    y = np.tile([-2.0, -1, 0, 1, 2], 8) + np.repeat([2.3, 0, 1, 1, 1, 1, 1, 1], 5)
    return pd.DataFrame({"arm": np.repeat(list("ABCDEFGH"), 5), "y": y, "z": y + rng.normal(0, 0.01, 40)})


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"p": 0.01}, ("p", 0.01)),
        ({"p": 0.01, "p_adjusted": 0.42, "p_across": 0.02}, ("p_adjusted", 0.42)),
        ({"p": 0.01, "p_adjusted": 0.02, "p_across": 0.3}, ("p_across", 0.3)),
        ({"p": 0.01, "p_adjusted": None}, ("p", 0.01)),
        ({"p": np.nan, "p_across": np.nan}, ("p", None)),
    ],
)
def test_the_larger_adjusted_p_decides(row, expected):
    assert deciding_p(row) == expected


def test_across_does_not_star_a_pair_that_tukey_rejects():
    results = run(many_arms(1), "~ arm", {"differences": {"term": "arm"}}, responses=["y", "z"], across={})
    pairs = results.table("differences")
    assert ((pairs.p_across < 0.05) & (pairs.p_adjusted > 0.2)).any()
    assert pairs.p_adjusted.min() > 0.05
    assert not [line for line in str(results).splitlines() if line.startswith("*") and " - " in line]
    assert "only if both" in " ".join(str(results).split())


@pytest.mark.parametrize("n_responses", [3, 120])
def test_a_slip_in_one_of_several_responses_reaches_the_overview_and_standard_error(cli, n_responses):
    scores = np.random.default_rng(3).normal(7, 2, size=(48, n_responses)).round(1)
    data = pd.DataFrame(scores).add_prefix("y").assign(judge=np.repeat(list("abcdefgh"), 6), product=list("PQR") * 16)
    data.loc[16, "y2"] = 999
    data.to_csv("panel.csv", index=False)
    status, _, err = cli("fit", "panel.csv", "~ product + (1 | judge)", "--response", "y*", "--out", "out")
    assert status == 0
    first = next(line for line in err.splitlines() if line.startswith("Flagged"))
    assert "y2" in first
    assert "row 17" in first
    assert n_responses < 100 or err.count("Flagged") == 1
    overview = Path("out/report.txt").read_text().partition("Methods")[0]
    assert "row 17" in overview


ON_DONORS = {"differences": {"term": "group"}, "contrasts": {"name": "c", "coefficients": {"group[b]": 1}}}


def test_df_that_a_zero_variance_inflates_are_kept_marked_and_warned_of():
    """The classical test of groups against donors has 6 - 2 df, and least squares 24 - 2."""
    results = run(donors(), "y ~ group + (1 | donor)", ON_DONORS)
    assert_allclose(results.table("anova").den_df, 22)
    assert codes(results) == ["singular_fit", "df_inflated"]
    assert "group (22 df, where the design gives 4)" in messages(results)
    assert "usable" not in messages(results)
    for table in ("anova", "differences", "slices", "contrasts"):
        assert "inflated" in results.table(table).note[0]
    assert "Left empty" not in str(results)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({}, {"ddf": "kenward-roger"}),
        ({"method": "ml"}, {"method": "reml", "ddf": "kenward-roger"}),
        ({"ddf": "kenward-roger", "information": "observed"}, {"information": "expected"}),
        ({"residual": {"by": "group"}}, {"ddf": "kenward-roger", "information": "expected"}),
    ],
)
def test_the_cure_for_inflated_df_works(keys, cure):
    found = messages(run(donors(), "y ~ group + (1 | donor)", **keys))
    assert " with ".join(f"`{key}: {value}`" for key, value in cure.items()) in found
    cured = run(donors(), "y ~ group + (1 | donor)", **(keys | cure))
    assert "df_inflated" not in codes(cured)
    assert cured.table("anova").den_df[0] < 2 * 4


def test_a_zero_variance_beside_tests_within_groups_is_not_warned_of():
    data = donors().assign(time=list("pqrs") * 6)
    data["y"] -= data.group == "b"
    assert codes(run(data, "y ~ time + (1 | donor)")) == ["singular_fit"]


def test_a_screen_counts_its_findings_with_inflated_df():
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(24, 150))).add_prefix("n")
    data = pd.concat([donors(), noise], axis=1)
    results = run(data, "~ group + (1 | donor)", ON_DONORS, responses=["y", "n*"])
    anova = results.table("anova").set_index("response")
    is_inflated = anova.den_df > 8
    assert list(anova.note.notna()) == list(is_inflated) == list(results.table("differences").note.notna())
    warnings = results.table("warnings")
    assert set(warnings.response[warnings.code == "df_inflated"]) == set(anova.index[is_inflated])
    counts = next(line.split() for line in str(results).splitlines() if line.strip().startswith("group"))
    assert counts == ["group", "151", str((anova.p < 0.05).sum()), str((is_inflated & (anova.p < 0.05)).sum())]


def test_a_level_that_looks_like_a_slice_stays_one_level():
    data = trial(2, 20).assign(arm=lambda data: data.arm.replace({"A": "A, x=5"}))
    analyses = {"lsmeans": {"terms": "f", "by": "arm"}, "differences": {"term": "f", "by": "arm", "control": "p"}}
    report = str(
        run(
            data.query("arm != 'B'").assign(arm=lambda data: np.where(data.id % 4, data.arm, "A, x=6")),
            "y ~ arm * f + x",
            analyses,
        )
    )
    assert "f: each level against p" in report
    assert "arm=" not in report.partition("Table 1.")[2]  # a finding before it names the slice whole
    assert len([line for line in report.splitlines() if "A, x=5" in line]) >= 3 + 2 + 2


def test_two_cells_never_have_one_name():
    data = pd.DataFrame({"u": ["a", "a:b"] * 8, "v": ["b:c", "b:c", "c", "c"] * 4, "y": np.sin(np.arange(16))})
    data["y"] += 9 * ((data.u == "a:b") & (data.v == "c"))
    means = data.groupby(["u", "v"]).y.mean()

    def contrast(level):
        request = {"name": "c", "term": "u:v", "levels": {level: 1}}
        return run(data, "y ~ u * v", {"contrasts": request}).table("contrasts").estimate[0]

    with pytest.raises(lmmcli.LmmError, match="could be any of the cells"):
        contrast("a:b:c")
    assert_allclose([contrast('"a:b":c'), contrast('a:"b:c"')], [means["a:b", "c"], means["a", "b:c"]])
    predicted = run(data, "y ~ (1 | u:v)", {"predict": {"random": True}}).table("predictions").estimate
    assert_allclose(predicted, means, atol=0.2)


def test_a_specific_variance_is_called_so():
    rng = np.random.default_rng(0)
    line, site = np.divmod(np.arange(240) // 2, 4)
    data = pd.DataFrame({"line": line, "site": site, "y": 2 * rng.normal(size=30)[line] + rng.normal(size=240)})
    results = run(data, "y ~ site + fa(0 + site | line)", factors=["site"])
    variance = results.table("variance").query("term == 'site[0]'").set_index("kind").estimate
    row = next(line for line in str(results).splitlines() if "site[0]" in line and "specific variance" in line)
    assert_allclose(float(row.split()[-1]), variance["variance"] + variance["loading"] ** 2, rtol=1e-3)
    assert "line variance (" not in messages(results)


def test_df_are_inflated_too_if_step_removes_the_zero_variance():
    results = run(donors(), "y ~ group + (1 | donor)", {"step": True})
    assert codes(results) == ["df_inflated"]
    assert "`step.keep`" in messages(results)
    cured = run(donors(), "y ~ group + (1 | donor)", {"step": {"keep": "(1 | donor)"}}, ddf="kenward-roger")
    assert_allclose(cured.table("anova").den_df, 4)


def test_df_are_inflated_too_by_a_correlation_that_stops_at_zero():
    residual = {"structure": "cs", "subject": "donor", "positive": True}
    assert "df_inflated" in codes(run(donors(), "y ~ group", residual=residual))
