"""Each silent trap gets its warning, and the sound analyses beside it get none."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from helpers import codes, messages, read, run, trial


def warns(code, *arguments, **keys):
    return code in codes(run(*arguments, **keys))


def share_warned(code, data, Y, formula):
    """Among the responses in the columns of Y."""
    wide = pd.concat([data, pd.DataFrame(Y).add_prefix("y")], axis=1)
    return codes(run(wide, formula, {"anova": False}, responses="y*")).count(code) / Y.shape[1]


@pytest.mark.parametrize(
    ("formula", "anova", "expected"),
    [
        ("y ~ arm * year", True, True),
        ("y ~ arm * year", {"type": 2}, True),
        ("y ~ arm * log(year)", True, True),
        ("y ~ x * I(-year)", True, True),
        ("y ~ arm * year", {"type": 1}, False),
        ("y ~ arm * year", {"at": {"year": 2002}}, False),
        ("y ~ arm * year", False, False),
        ("y ~ arm + year", True, False),
        ("y ~ year + arm:year", True, False),
        ("y ~ arm * scale(year)", True, False),
        ("y ~ arm * poly(year, 2)", True, False),
        ("y ~ arm * I(time + 1)", True, False),
    ],
)
def test_a_test_at_a_distant_zero(formula, anova, expected):
    assert warns("tested_at_zero", trial(1).eval("year = 2000 + time"), formula, {"anova": anova}) == expected


def test_the_warning_of_a_distant_zero_names_the_term_and_the_mean():
    data = read("orthodont").eval("year = 1990 + age")
    text = messages(run(data, "distance ~ Sex * year + (1 | Subject)"))
    assert "tests Sex where year is 0" in text and "`anova: {at: {year: 2001}}`" in text
    assert codes(run(data, "distance ~ Sex * age + (1 | Subject)")) == ["numeric_as_covariate"]


@pytest.mark.parametrize(
    ("random", "coding", "expected"),
    [
        ("(f || id)", "treatment", True),
        ("(f || id)", "sas", True),
        ("(0 + x + x:f || id)", "treatment", True),
        ("(f || id)", "sum", False),
        ("(0 + f || id)", "treatment", False),
        ("(x || id)", "treatment", False),
        ("(f | id)", "treatment", False),
    ],
)
def test_uncorrelated_slopes_warn_exactly_if_they_are_differences_from_a_reference(random, coding, expected):
    assert warns("coding_matters", trial(1, 30, 6), f"y ~ f + {random}", coding=coding) == expected


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda rng, n: rng.integers(2, size=n), True),
        (lambda rng, n: rng.choice([1, 2], size=n), True),
        (lambda rng, n: rng.poisson(0.8, size=n), True),
        (lambda rng, n: rng.poisson(8, size=n), False),
        (lambda rng, n: rng.integers(1, 8, size=n), False),  # a rating
        (lambda rng, n: rng.integers(11, size=n), False),
        (lambda rng, n: rng.integers(-1, 3, size=n), False),
    ],
)
def test_a_discrete_response(draw, expected):
    data = trial(1, 40).assign(y=lambda d: draw(np.random.default_rng(1), len(d)))
    assert warns("discrete_response", data, "y ~ arm + (1 | id)") == expected


def test_ids_that_each_arm_reuses_are_told_from_a_crossover():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(product("AB", range(15), range(4)), columns=["arm", "id", "time"])
    noise = rng.normal(size=(len(data), 60))
    effects = rng.normal(0, 1.5, size=(30, 60))
    reused = noise + effects[data.index // 4]
    assert share_warned("reused_ids", data, reused, "~ arm + (1 | id)") > 0.8
    assert share_warned("reused_ids", data, reused, "~ arm + (1 | arm:id)") == 0
    assert share_warned("reused_ids", data, reused, "~ arm + (1 | id) + (1 | arm:id)") == 0
    assert share_warned("reused_ids", data, noise + effects[data.id], "~ arm + (1 | id)") == 0
    assert share_warned("reused_ids", data, noise, "~ arm + (1 | id)") == 0


def test_an_interaction_with_subjects_is_no_sign_of_reused_ids_in_a_file_sorted_by_subject():
    assert not warns("reused_ids", "tvbo", "Contrast ~ TVset * Picture + (1 | Assessor)", factors="Picture")


def test_a_random_slope_across_two_phases_is_no_sign_of_reused_ids():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(product(range(15), range(-4, 4)), columns=["id", "time"]).eval("late = time >= 0")
    data = data.sort_values("time", ignore_index=True)
    Y = rng.normal(size=(len(data), 10)) + data[["time"]].to_numpy() * rng.normal(size=(15, 10))[data.id]
    assert share_warned("reused_ids", data, Y, "~ late + time + (time | id)") == 0


@pytest.mark.parametrize(
    ("name", "expected"),
    [("Variety", True), ("block_no", True), ("farmer_id", True), ("age", False), ("plot_size", False), ("acid", False)],
)
def test_many_whole_numbers_under_the_name_of_a_grouping(name, expected):
    data = trial(1).assign(**{name: lambda d: 100 + d.index % 12})
    assert warns("numeric_as_covariate", data, f"y ~ {name} + (1 | id)") == expected


def test_codes_are_told_from_days_by_the_jumps_of_the_response():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(product(range(6), range(1, 21)), columns=["field", "v"])
    noise = rng.normal(size=(len(data), 40))
    jumps = noise + rng.normal(0, 1.5, size=(20, 40))[data.v - 1]
    curve = noise + 3 * np.sin(data[["v"]].to_numpy() / 3)
    assert share_warned("numeric_as_covariate", data, jumps, "~ v + (1 | field)") > 0.7
    assert share_warned("numeric_as_covariate", data, jumps, "~ v + (1 | factor(v))") == 0
    assert share_warned("numeric_as_covariate", data, curve, "~ v + (1 | field)") == 0
    assert share_warned("numeric_as_covariate", data, noise, "~ v + (1 | field)") == 0
