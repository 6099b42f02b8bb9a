"""F tests of random terms that have others nested in them, against mean squares computed from group means."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import run


def layout(seed, **sizes):
    """A balanced design with a normal effect for the first factor, the first two, and so on."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(product(*map(range, sizes.values())), columns=list(sizes))
    groups = [data.groupby(list(sizes)[: depth + 1]).ngroup() for depth in range(len(sizes))]
    return data.assign(y=sum(rng.normal(size=len(data))[codes] for codes in groups))


def mean_of(data, *factors):
    return data.groupby(list(factors)).y.transform("mean") if factors else data.y.mean()


def f_tests(data, formula, **keys):
    return run(data, formula, {"variance_f": True}, **keys).table("variance_f").set_index("group")


def test_each_level_of_a_nesting_is_tested_against_the_next():
    data = layout(1, site=4, day=3, run=2, rep=2)
    means = [mean_of(data, *["site", "day", "run", "rep"][:depth]) for depth in range(5)]
    df = np.array([3, 8, 12, 24])
    squares = np.array([((finer - coarser) ** 2).sum() for coarser, finer in pairwise(means)]) / df
    table = f_tests(data, "y ~ 1 + (1 | site/day/run)")
    assert_allclose(table[["f", "num_df", "den_df"]].to_numpy(float).T, [squares[:-1] / squares[1:], df[:-1], df[1:]])
    assert list(table.error_term) == ["site:day", "site:day:run", "Residual"]


@pytest.mark.parametrize("others", ["(1 | b)", "factor(b) + factor(rep)", "(1 | b) + (1 | rep)"])
def test_a_crossed_factor_is_tested_against_its_interaction(others):
    data = layout(2, a=5, b=4, rep=3)
    main = mean_of(data, "a") - mean_of(data)
    interaction = mean_of(data, "a", "b") - mean_of(data, "b") - main
    row = f_tests(data, f"y ~ {others} + (1 | a) + (1 | a:b)").loc["a"]
    assert_allclose([row.f, row.num_df, row.den_df], [((main**2).sum() / 4) / ((interaction**2).sum() / 12), 4, 12])


def test_a_covariate_and_unequal_numbers_of_runs_leave_the_test_on_the_runs_means_exact():
    data = layout(3, day=6, run=3, rep=2).iloc[2:].assign(x=lambda d: np.cos(d.index**2))
    runs = data.groupby(["day", "run"], as_index=False).mean()
    with_days = np.linalg.lstsq(np.column_stack([pd.get_dummies(runs.day), runs.x]), runs.y)[1][0]
    without = np.linalg.lstsq(np.column_stack([runs.x**0, runs.x]), runs.y)[1][0]
    row = f_tests(data, "y ~ x + (1 | day/run)").loc["day"]
    assert_allclose([row.f, row.den_df], [(without - with_days) / 5 / (with_days / 10), 10])


@pytest.mark.parametrize(
    ("rows", "formula", "keys", "words"),
    [
        (slice(1, None), "y ~ 1 + (1 | a/b)", {}, "differ in size"),
        (slice(None), "y ~ 1 + (1 | a/b)", {"weights": "w"}, "differ in size"),
        (slice(None), "y ~ 1 + (1 | a) + (1 | a:b) + (1 | a:c)", {}, "several crossed terms"),
        (slice(None), "y ~ a + (1 | a/b)", {}, "take up all differences"),
    ],
)
def test_without_an_exact_test_a_note_says_why(rows, formula, keys, words):
    data = layout(4, a=4, b=3, c=3).assign(w=lambda d: 1 + d.index % 5).iloc[rows]
    table = f_tests(data, formula, **keys)
    assert pd.isna(table.f["a"]) and words in table.note["a"]
    assert table.f["a:b"] > 0
