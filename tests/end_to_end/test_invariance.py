"""Row order, level names, term order, units and offsets change no result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import run, trial

MODELS = [
    {"formula": "y ~ arm * x + f + (x | id) + (1 | rater)", "residual": {"subject": "id"}},
    {"formula": "y ~ arm * x + f + (1 | site/id)", "weights": "w", "ddf": "kenward-roger"},
    {"formula": "y ~ arm * x + f + (1 | rater)", "residual": {"structure": "ar-time", "subject": "id", "time": "time"}},
]


def conclusions(data, model, at=1.0):
    """Numbers that no change of units should move."""
    results = run(data, analyses={"anova": {"at": {"x": at}}, "lsmeans": True, "diagnostics": True}, **model)
    anova, fit = results.table("anova").sort_values("f"), results.table("fit")
    checks = results.table("diagnostics").query("of != '(Intercept) | id'")  # that effect is the one at x = 0
    checks = np.sort(checks.p.dropna())
    return np.concatenate(
        [anova.f, anova.den_df, np.sort(results.table("lsmeans").df), checks, fit.icc, fit.r2_marginal]
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_row_order_level_names_and_term_order(model, seed):
    data = trial(seed, subjects=24)
    expected = conclusions(data, model)
    renamed = data.sample(frac=1, random_state=1).assign(
        id=lambda d: "s" + (d.id * 7 % 24).astype(str),
        arm=lambda d: d.arm.map({"A": "z", "B": "y"}),
        rater=lambda d: -d.rater,
    )
    assert_allclose(conclusions(renamed, model), expected, rtol=1e-5)
    terms = model["formula"].removeprefix("y ~ ").replace("arm * x", "x * arm").split(" + ")
    assert_allclose(conclusions(data, model | {"formula": "y ~ " + " + ".join(terms[::-1])}), expected, rtol=1e-5)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("column", "scale", "offset"),
    [
        ("x", 1e9, 0),
        ("x", 1e-9, 0),
        ("x", 1, 1e9),
        ("x", 1, 2026),
        ("x", 365, 46000),
        ("y", 1e9, 0),
        ("y", 1e-9, 0),
        ("y", 1, 1e9),
        ("w", 1e-9, 0),
        ("time", 86400, 1.7e9),
        ("time", 1e-4, 0),
    ],
)
def test_units_and_offsets(model, column, scale, offset):
    data = trial(1, subjects=24).assign(x=lambda d: (d.x * 64).round() / 64, y=lambda d: (d.y * 64).round() / 64)
    changed = data.assign(**{column: data[column] * scale + offset})
    assert_allclose(
        conclusions(changed, model, scale + offset if column == "x" else 1), conclusions(data, model), rtol=1e-4
    )


def test_aliasing_is_found_beside_a_large_offset():
    data = trial(2).assign(x=lambda d: d.x.round(1), far=lambda d: d.x + 1e9)
    assert list(run(data, "y ~ far * arm + x").table("coefficients").term) == [
        "(Intercept)",
        "far",
        "arm[B]",
        "far:arm[B]",
    ]


@pytest.mark.parametrize("ratios", [(1e8, 1), (1, 1e8), (1e8, 1e8), (1e4, 1e8)])
@pytest.mark.parametrize("nested", [True, False])
def test_variance_ratios_up_to_1e8_give_the_moment_estimates(ratios, nested):
    """In a balanced design, REML is the ANOVA estimate."""
    rng = np.random.default_rng(5)
    y = (
        rng.normal(size=(12, 1, 1)) * ratios[0] ** 0.5
        + rng.normal(size=(12 if nested else 1, 7, 1)) * ratios[1] ** 0.5
        + rng.normal(size=(12, 7, 2))
    )
    y += rng.normal(size=(12, 1, 1)) * ratios[1] ** 0.5 * 3 * nested
    a, b, _ = np.indices(y.shape).reshape(3, -1)
    cells, rows, columns = y.mean(2), y.mean((1, 2)), y.mean((0, 2))
    if nested:
        error, inner = y.var(2, ddof=1).mean(), cells.var(1, ddof=1).mean()
        expected = [rows.var(ddof=1) - inner / 7, inner - error / 2, error]
    else:
        error = ((y - rows[:, None, None] - columns[:, None] + y.mean()) ** 2).sum() / (168 - 18)
        expected = [rows.var(ddof=1) - error / 14, columns.var(ddof=1) - error / 24, error]
    results = run(
        pd.DataFrame({"y": y.ravel(), "a": a, "b": b}), "y ~ (1 | a/b)" if nested else "y ~ (1 | a) + (1 | b)"
    )
    assert_allclose(results.table("variance").estimate, expected, rtol=1e-5)


def test_a_slope_variance_of_1e8_gives_the_two_stage_estimates():
    """With the same times for all, G is the covariance of the subjects' own lines less their sampling error."""
    rng, Z = np.random.default_rng(6), np.column_stack([np.ones(6), np.arange(6)])
    y = rng.normal(size=(20, 2)) * [2, 1e4] @ Z.T + rng.normal(size=(20, 6))
    lines, squares = np.linalg.lstsq(Z, y.T, rcond=None)[:2]
    G = np.cov(lines) - squares.sum() / 80 * np.linalg.inv(Z.T @ Z)
    results = run(
        pd.DataFrame({"y": y.ravel(), "id": np.repeat(range(20), 6), "t": np.tile(range(6), 20)}), "y ~ t + (t | id)"
    )
    assert_allclose(results.table("variance").estimate, [G[0, 0], G[1, 1], G[0, 1], squares.sum() / 80], rtol=1e-5)
    assert_allclose(results.table("coefficients").df, 19, rtol=2e-5)  # quadratic in those estimates
