"""Each check holds its level on data from a true model, and catches the fault that it is for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lmmcli.inference.normality import normality

from helpers import run

RUNS = 500


def growth(rng, runs, subjects=30, times=6):
    """The design, each row's subject, and a source of standard normal values for rows or for groups."""
    subject, time = np.divmod(np.arange(subjects * times), times)
    data = pd.DataFrame(
        {"id": subject, "time": time, "arm": np.where(subject % 2, "A", "B"), "rater": (subject + 5 * time) % 11}
    )
    return data, lambda codes=data.index: rng.normal(size=(max(codes) + 1, runs))[codes]


def checks(data, Y, formula, **keys):
    wide = pd.concat([data, pd.DataFrame(Y).add_prefix("y")], axis=1)
    table = run(wide, formula, {"anova": False, "diagnostics": True}, responses="y*", **keys).table("diagnostics")
    assert table.response.nunique() == Y.shape[1]
    return table.groupby(["check", table.of.fillna("")]).flagged.mean()


def ar1(noise, data, rho):
    for row in np.flatnonzero(data.time > 0):
        noise[row] = rho * noise[row - 1] + np.sqrt(1 - rho**2) * noise[row]
    return noise


@pytest.mark.parametrize("model", ["slopes", "pairs, crossed", "ar1"])
def test_no_check_flags_more_than_3_percent_of_true_models(model):
    data, draw = growth(np.random.default_rng(1), RUNS, *((60, 2) if model == "pairs, crossed" else (30, 6)))
    time, residual = data[["time"]].to_numpy(), {"subject": "id", "time": "time"}
    if model == "slopes":
        rates = checks(
            data,
            time + 2 * draw(data.id) + time * draw(data.id) + draw(),
            "~ arm * time + (time | id)",
            residual=residual,
        )
    elif model == "ar1":
        rates = checks(
            data,
            draw(data.rater) + ar1(draw(), data, 0.6),
            "~ arm + time + (1 | rater)",
            residual=residual | {"structure": "ar1"},
        )
    else:
        data["x"] = np.cos(data.index)
        rates = checks(
            data, 3 * draw(data.id) + draw(data.rater) + draw(), "~ arm + x + (1 | id) + (1 | rater)", residual=residual
        )
    assert rates.index.get_level_values("check").nunique() == 7
    assert rates.max() <= 0.03, rates


FAULTS = {
    ("normality", ""): lambda d, draw: np.exp(draw()),
    ("equal_variance", "fitted"): lambda d, draw: (
        3 * d[["time"]].to_numpy() + draw() * (0.4 + 0.4 * d[["time"]].to_numpy())
    ),
    ("equal_variance", "arm"): lambda d, draw: draw() * np.where(d[["arm"]] == "A", 2, 1),
    ("linearity", "time"): lambda d, draw: 0.15 * d[["time"]].to_numpy() ** 2 + draw(),
    ("autocorrelation", ""): lambda d, draw: ar1(draw(), d, 0.7),
    ("outliers", ""): lambda d, draw: draw() + 8 * (d.index == 17)[:, None],
    ("outlying_subjects", ""): lambda d, draw: draw() + 14 * (d[["id"]] == 3).to_numpy(),
    ("random_effect_normality", "(Intercept) | id"): lambda d, draw: draw() + 4 * np.exp(draw(d.id)),
}


@pytest.mark.parametrize("check", FAULTS)
def test_each_check_catches_its_fault(check):
    data, draw = growth(np.random.default_rng(2), 20, subjects=60)
    rates = checks(
        data,
        draw(data.id) + FAULTS[check](data, draw),
        "~ arm + time + (1 | id)",
        residual={"subject": "id", "time": "time"},
    )
    assert rates[check] >= 0.8


def test_the_normality_statistic_is_scipys():
    rng = np.random.default_rng(3)
    skewed, flat = rng.gamma(4, size=80), rng.uniform(size=80)
    assert_allclose(normality(skewed, 1)[0], stats.skewtest(skewed).statistic)
    assert_allclose(normality(flat, 1)[0], stats.kurtosistest(flat).statistic)
