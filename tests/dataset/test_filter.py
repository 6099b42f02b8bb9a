"""A filter says when it loses rows to missing values, and only then. The counts are made with pandas."""

import numpy as np
import pandas as pd
import pytest

import lmmcli

from helpers import codes, messages, run

ROW = np.arange(40)
DATA = pd.DataFrame(
    {
        "y": np.where(ROW % 10 == 9, np.nan, np.sin(ROW)),
        "z": np.cos(ROW),
        "x": np.where(ROW % 8 == 0, np.nan, np.sqrt(ROW)),
        "age": np.where(ROW % 5 == 1, np.nan, ROW),
        "site": ROW % 2,
        "imputed": np.where(ROW % 4 == 0, "LOCF", None),
        "arm": np.array(["A", "B", None])[ROW % 3],
    }
)
FITTED = DATA.dropna(subset=["y", "x"])


@pytest.mark.parametrize(
    ("condition", "lost"),
    [
        ("age >= 18", FITTED.age.isna()),
        ('arm == "A"', FITTED.arm.isna()),
        ('not (arm in ["A"])', FITTED.arm.isna()),
        ("age >= 18 and site == 1", FITTED.age.isna() & (FITTED.site == 1)),
        ('imputed != "LOCF" or site == 1', FITTED.imputed.isna() & (FITTED.site == 0)),
        ('not (imputed == "LOCF" and site == 0)', FITTED.imputed.isna() & (FITTED.site == 0)),
    ],
)
def test_rows_lost_to_a_gap_are_counted(condition, lost):
    results = run(DATA, "y ~ x", filter=condition)
    assert "filter_missing" in codes(results)
    assert f"left out {lost.sum()} of 40 rows" in messages(results)


@pytest.mark.parametrize(
    "condition",
    [
        "age >= 18 or is.na(age)",
        "age >= 18 and not is.na(age)",
        'imputed == ""',
        'arm != "" and arm != "B"',
        'imputed == "LOCF" or site == 1',  # a flag that is set or blank
        "x > 2",  # the model needs it anyway
        "y > -0.5",
    ],
)
def test_no_warning_where_nothing_is_lost(condition):
    assert set(codes(run(DATA, "y ~ x", filter=condition))) <= {"rows_dropped"}


def test_a_row_is_lost_if_any_response_or_the_imputation_could_have_used_it():
    assert "left out 4 of" in messages(run(DATA, "~ 1", responses=["y", "z"], filter="y > -0.5"))
    spec = {"formula": "z ~ x", "filter": "x > 2", "data": {"impute": {"x": []}}}
    assert "left out 5 of" in messages(lmmcli.run(spec, DATA))


def test_a_filter_that_leaves_nothing_names_the_gaps_as_the_cause():
    with pytest.raises(lmmcli.LmmError, match=r"leaves none .* add `or is.na\(imputed\)`"):
        run(DATA, "y ~ x", filter='imputed != "LOCF"')
