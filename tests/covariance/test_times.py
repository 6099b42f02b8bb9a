"""The time of a residual pattern: neither its unit nor another group's visits may change a result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import codes, messages, run, trial

AR1 = {"structure": "ar1", "subject": "id", "time": "time"}


@pytest.mark.parametrize("factors", [[], ["time"]])
def test_lags_do_not_count_the_visits_of_other_groups(factors):
    one, other = trial(1).assign(part="one"), trial(2).assign(part="other", time=lambda d: d.time + 0.25)
    together = run(pd.concat([one, other]), "y ~ x", residual=AR1, by="part", factors=factors).table("fit")
    assert_allclose(together.minus2loglik[0], run(one, "y ~ x", residual=AR1).table("fit").minus2loglik[0])


@pytest.mark.parametrize(
    ("times", "keys", "warns"),
    [
        ([0, 1, 2, 6], {}, True),
        ([0, 1, 2, 6], {"factors": ["time"]}, True),
        (["2024-01-01", "2024-01-08", "2024-02-05", "2024-04-01"], {}, True),
        (["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"], {}, False),
        ([0, 3, 6, 9], {}, False),
        ([0, 1, 2, 6], {"factors": {"time": {"levels": list(range(7))}}}, False),
        ([0, 1, 2, 6], {"residual": AR1 | {"structure": "ar-time"}}, False),
        ([0, 1, 2, 6], {"residual": AR1 | {"structure": "unstructured"}}, False),
    ],
)
def test_unequal_steps_that_count_as_equal_get_a_warning(times, keys, warns):
    data = trial(3, 20)
    results = run(
        data.assign(time=np.array(times)[pd.factorize(data.time, sort=True)[0]]), "y ~ x", **{"residual": AR1} | keys
    )
    assert ("uneven_times" in codes(results)) == warns
    assert ("ar-time" in messages(results)) == warns


@pytest.mark.parametrize("method", ["wald", "profile"])
@pytest.mark.parametrize("unit", [1 / 1440, 8760])
def test_nothing_but_rho_depends_on_the_unit_of_time(method, unit):
    analyses = {"confint": {"method": method}, "matrices": ["asymptotic"]}
    keys = {"residual": AR1 | {"structure": "ar-time"}, "ddf": "kenward-roger"}
    plain, scaled = (
        run(trial(4).assign(time=lambda d, k=k: k * d.time), "y ~ arm + x", analyses, **keys) for k in (1, unit)
    )
    for table, columns in {
        "coefficients": ["std_error", "df", "p"],
        "variance": ["lag_correlation"],
        "confint": ["lag_estimate", "lag_lower", "lag_upper"],
        "matrices": ["value"],
    }.items():
        assert_allclose(
            scaled.table(table)[columns].astype(float), plain.table(table)[columns].astype(float), rtol=1e-4
        )
    rho = plain.table("confint").iloc[1]
    assert 0 < rho.lower < rho.estimate < rho.upper < 1
    assert_allclose(
        rho[["estimate", "lower", "upper"]].astype(float) ** rho.lag,
        rho[["lag_estimate", "lag_lower", "lag_upper"]].astype(float),
    )
    assert_allclose(scaled.table("variance").lag[1], unit * rho.lag)
