"""Analyses that once printed a finding which the data do not support. Expected values are closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lmmcli.report.significance import deciding_p

from helpers import run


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
