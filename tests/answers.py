"""Hold a run against an entry of a file of known answers in from_r/.

An entry has a `spec`, and either the words of its `refusal`, or some rows of its `tables` and any `warnings` that it
must have; an empty list allows none. In a row, [low, high] is a range, and a number in quotes holds to its last digit.
"""

import math

import pandas as pd
import pytest
import yaml

import lmmcli
from lmmcli.spec.tables import TABLES

from helpers import ROOT, codes

# Two right programs differ by this much, since their optimizers stop at different places.
CRITERION = 1e-4
SHARE_OF_STD_ERROR = 1e-3
RELATIVE = 1e-3
SHARE_OF_LOG_P = 2e-3
NEAR_ZERO = 2e-5


def known_answers(name):
    return yaml.safe_load((ROOT / "tests" / "from_r" / f"{name}.yaml").read_text())


def tolerance(row, column):
    size = abs(row[column])
    if column in ("minus2loglik", "aic", "bic", "chi_sq"):
        return CRITERION + 1e-9 * size
    if column == "p" or column.startswith("p_"):
        return SHARE_OF_LOG_P * size * max(1, -math.log(size)) + NEAR_ZERO * (column == "p_adjusted")
    if column == "estimate" and isinstance(row.get("std_error"), float):
        return SHARE_OF_STD_ERROR * row["std_error"]
    return RELATIVE * size + NEAR_ZERO


def agrees(row, column, found):
    wanted = row[column]
    if wanted is None:
        return pd.isna(found)
    if isinstance(wanted, list):
        return wanted[0] <= found <= wanted[1]
    if isinstance(wanted, str) and isinstance(found, float):
        return abs(found - float(wanted)) <= 10.0 ** -len(wanted.partition(".")[2])
    return abs(found - wanted) <= tolerance(row, column) if isinstance(wanted, float) else found == wanted


def hold_against(answer):
    if "refusal" in answer:
        with pytest.raises(lmmcli.LmmError) as error:
            lmmcli.run(answer["spec"])
        assert all(word in str(error.value) for word in answer["refusal"])
        return
    results = lmmcli.run(answer["spec"])
    if "warnings" in answer:
        assert set(answer["warnings"]) <= set(codes(results)) if answer["warnings"] else not codes(results)
    for name, rows in answer.get("tables", {}).items():
        table = results.table(name).to_dict("records")
        for row in rows:
            keys = row.keys() & TABLES[name].keys
            found = next(one for one in table if all(agrees(row, key, one[key]) for key in keys))
            assert not {column: found[column] for column in row if not agrees(row, column, found[column])}, (name, row)
