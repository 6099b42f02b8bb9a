"""Tests of random terms, step-down, comparisons, intervals and simulation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lmmcli
from lmmcli.errors import FitError
from lmmcli.models import gaussian

from helpers import TVBO, codes, messages, read, run, trial
from oracle import Dense

CARROTS = "Preference ~ sens1 + sens2 + (1 + sens1 + sens2 | Consumer) + (1 | Product)"
STOOLS = "effort ~ Type + (1 | Subject)"
SLEEP = "Reaction ~ Days + (Days | Subject)"
REPEATED = {"subject": "id", "time": "time"}


def test_ranova_as_lmertest_gives_it():
    table = run("carrots", CARROTS, {"ranova": True}).table("ranova")
    assert list(zip(table.term, table.df)) == [("sens1", 3), ("sens2", 3), ("(Intercept)", 1)]
    assert_allclose(
        table[["chi_sq", "p_mixture"]], [[1.8274, 0.50502], [9.5464, 0.015648], [16.307, 2.693e-5]], rtol=1e-3
    )


def test_ranova_takes_uncorrelated_columns_one_by_one_and_a_zero_variance_gives_p_1():
    double, apart = (
        run("sleepstudy", f"Reaction ~ Days + {x}", {"ranova": True})
        for x in ("(Days || Subject)", "(1 | Subject) + (0 + Days | Subject)")
    )
    pd.testing.assert_frame_equal(double.table("ranova"), apart.table("ranova"), rtol=1e-6)
    assert run("dyestuff2", "Yield ~ (1 | Batch)", {"ranova": True}).table("ranova").p_mixture[0] == 1


@pytest.mark.parametrize("random", ["(x | id) + (1 | rater)", "(1 | site/id)"])
def test_variance_f_is_the_test_of_two_dense_least_squares_fits(random):
    data = trial(1, subjects=18, times=6).assign(x=lambda d: d.x.mask(d.id < 4, 0))  # some groups lack the slope
    table = run(data, f"y ~ arm + x + {random}", {"variance_f": True}, weights="w").table("variance_f")
    Z = [
        pd.get_dummies(data[row.group.split(":")[-1]]).to_numpy() * (data[["x"]].to_numpy() if row.term == "x" else 1)
        for row in table.itertuples()
    ]

    def fit(Z):
        X, root = np.column_stack([data.arm == "A", data.arm == "B", data.x, *Z]), np.sqrt(data[["w"]].to_numpy())
        beta, _, rank, _ = np.linalg.lstsq(X * root, data.y * root[:, 0], rcond=1e-10)
        return (data.w * (data.y - X @ beta) ** 2).sum(), rank

    (squares, rank), reduced = fit(Z), [fit(Z[:j] + Z[j + 1 :]) for j in range(len(Z))]
    expected = [
        (more - squares) / (rank - less) / (squares / (len(data) - rank)) if less < rank else np.nan
        for more, less in reduced
    ]
    assert_allclose(table.f, expected, rtol=1e-8)


def test_variance_f_with_a_residual_pattern_says_that_it_is_approximate():
    results = run(trial(1, 20), "y ~ x + (1 | site)", {"variance_f": True}, residual={"structure": "ar1", **REPEATED})
    assert results.table("variance_f").num_df[0] == 6 and "approximate_test" in codes(results)


def test_step_reproduces_table_7_of_the_lmertest_paper_and_warns_of_dropped_terms():
    results = run("carrots", CARROTS, {"step": True, "contrasts": {"name": "c", "coefficients": {"sens1": 1}}})
    random, fixed = results.table("step_random"), results.table("step_fixed")
    assert list(zip(random.term, random.kept)) == [("sens1", False), ("sens2", True), ("(Intercept)", True)]
    assert_allclose(random.chi_sq, [1.83, 7.81, 16.16], atol=0.01)
    assert list(fixed.kept) == [False, True]
    assert results.table("fit").formula[0] == "Preference ~ sens2 + (sens2 | Consumer) + (1 | Product)"
    assert "term_dropped" in codes(results) and results.table("contrasts").empty


@pytest.mark.parametrize("criterion", ["p", "aic", "bic"])
def test_step_respects_keep_and_marginality_and_carries_on_without_random_terms(criterion):
    data = trial(2, 30).assign(y=lambda d: 3 * d.x * (d.arm == "A") + np.random.default_rng(3).normal(size=len(d)))
    formula = "y ~ arm * x + f + time + (1 | id) + (1 | rater)"
    results = run(data, formula, {"step": {"criterion": criterion, "keep": ["time"]}})
    assert results.table("fit").formula[0] == "y ~ arm + x + time + arm:x"
    kept = run(data, formula, {"step": {"criterion": criterion, "keep": "(1 | rater)", "reduce_fixed": False}})
    assert kept.table("fit").formula[0] == "y ~ arm + x + f + time + arm:x + (1 | rater)"
    if criterion != "p":
        by_ml = run(data, "y ~ arm * x + time", method="ml").table("fit")
        assert_allclose(results.table("step_fixed")[criterion][0], by_ml[criterion][0])


def test_step_breaks_ties_by_order_and_then_position():
    formula = f"{TVBO} + (1 | Assessor:Picture:TVset) + (1 | Repeat) + (1 | Repeat:Picture) + (1 | Repeat:TVset)"
    table = run("tvbo", formula, {"step": True}, factors="Picture").table("step_random")
    assert list(table.group[:4]) == ["Assessor:Picture:TVset", "Repeat:TVset", "Repeat:Picture", "Repeat"]


def test_compare_uses_ml_for_fixed_parts_and_gives_pbkrtests_f():
    models = {"no_harvest": "~ block + sow + (1 | block:harvest)"}
    table = run(
        "beets",
        "sugpct ~ block + sow + harvest + (1 | block:harvest)",
        {"compare": {"models": models}},
        ddf="kenward-roger",
    ).table("compare")
    assert list(table.method) == ["ml", "ml"]
    assert_allclose(table.loc[1, ["chi_sq", "f", "den_df", "p_f"]].tolist(), [12.914, 15.211, 2, 0.059898], rtol=1e-4)


@pytest.mark.parametrize(
    ("own", "other", "df"),
    [
        (("", "unstructured"), ("", "ar1"), 8),
        (("", "toeplitz"), ("(1 | id)", "independent"), 2),
        (("", "cs"), ("(1 | id)", "ar1"), None),  # cs may be negative
        (("", "ar1"), ("(1 | id)", "ar1"), 1),
        (("", {"structure": "ar1", "heterogeneous": True}), ("", "ar1"), 3),
        (("", {"structure": "cs", "heterogeneous": True}), ("", "ar1"), None),
        (("", "toeplitz"), ("", {"structure": "cs", "heterogeneous": True}), None),
        (("", {"structure": "antedependence", "heterogeneous": False}), ("", "ar1"), 2),
        (("", {"structure": "antedependence", "heterogeneous": False}), ("(1 | id)", "arma"), None),
        (("", {"structure": "arma", "order": [2, 1]}), ("", {"structure": "ar1", "nugget": True}), 1),
        (("", {"structure": "arma", "order": [2, 0]}), ("", {"structure": "arma", "order": [0, 1]}), None),
        (("fa(0 + f | id, d = 1)", "independent"), ("rr(0 + f | id, d = 1)", "independent"), 3),
        (("(0 + f | id)", "independent"), ("(1 | id)", "independent"), 5),
        (("(x | id)", "independent"), ("(1 | site)", "independent"), None),
        (("f + (1 | id)", "independent"), ("x + (1 | id)", "independent"), None),
        (("factor(time)", "independent"), ("time", "independent"), 2),
    ],
)
def test_only_nested_models_are_tested(own, other, df):
    def model(terms, residual):
        return {
            "formula": f"y ~ arm{' + ' * bool(terms)}{terms}",
            "residual": ({"structure": residual} if isinstance(residual, str) else residual) | REPEATED,
        }

    table = run(trial(3, 40), analyses={"compare": {"models": {"other": model(*other)}}}, **model(*own)).table(
        "compare"
    )
    assert (None if pd.isna(table.df[1]) else table.df[1]) == df
    assert table.minus2loglik.notna().all()


def test_all_compared_models_use_the_same_rows():
    data = trial(4).assign(w=lambda d: d.w.mask(d.index < 5))
    results = run(data, "y ~ x + (1 | id)", {"compare": {"models": {"more": "~ x + w + (1 | id)"}}})
    assert results.table("fit").n_dropped[0] == 5
    assert_allclose(
        results.table("compare").minus2loglik[0],
        run(data[5:], "y ~ x + (1 | id)", method="ml").table("fit").minus2loglik,
    )


def test_the_bootstrap_p_of_a_linear_model_is_near_its_exact_f_test():
    table = run(trial(5, 5), "y ~ x + f", {"compare": {"models": {"less": "~ x"}, "bootstrap": 400}}).table("compare")
    assert abs(table.p_bootstrap[1] - table.p_f[1]) < 3 * np.sqrt(table.p_f[1] * (1 - table.p_f[1]) / 400) + 1 / 400
    assert_allclose(table.p_bootstrap[1] * 401, round(table.p_bootstrap[1] * 401))


def test_profile_limits_as_lme4_gives_them():
    table = run("sleepstudy", SLEEP, {"confint": True}).table("confint")
    expected = [
        [14.381, 37.716],
        [3.8012, 8.7534],
        [-0.48149, 0.68502],
        [22.898, 28.858],
        [237.68, 265.13],
        [7.3587, 13.576],
    ]
    assert_allclose(table[["lower", "upper"]], expected, rtol=2e-4)
    assert run("dyestuff2", "Yield ~ (1 | Batch)", {"confint": True}).table("confint").lower[0] == 0


@pytest.mark.parametrize("seed", range(4))
def test_a_variance_that_may_be_zero_leaves_its_correlation_open(seed):
    data = trial(seed, 20).assign(y=lambda d: np.random.default_rng(100 + seed).normal(size=len(d)))
    limits = run(data, "y ~ 1 + (x | id)", {"confint": True}).table("confint")
    assert limits.lower[:3].tolist() == [0, 0, -1] and limits.upper[2] == 1 and limits.upper.notna().all()


def test_the_profile_of_a_residual_correlation_against_the_dense_oracle():
    data, residual = trial(6, 20), {"structure": "ar1", **REPEATED}
    results = run(data, "y ~ 1", {"confint": True}, residual=residual, method="ml")
    oracle = Dense(data, np.ones((len(data), 1)), data.y, [], residual, reml=False)
    for rho in results.table("confint").loc[1, ["lower", "upper"]]:
        best = optimize.minimize_scalar(lambda v, rho=rho: oracle.at(np.array([v, rho])).value, bounds=(0.1, 100)).fun
        assert_allclose(best - results.table("fit").minus2loglik[0], stats.chi2.ppf(0.95, 1), atol=1e-3)


def test_wald_and_bootstrap_limits_of_one_sample():
    y = read("dyestuff2").Yield
    wald = run("dyestuff2", "Yield ~ 1", {"confint": {"method": "wald"}}).table("confint")[["lower", "upper"]]
    z = stats.norm.ppf([0.025, 0.975])
    assert_allclose(wald, [y.std() * np.exp(z / np.sqrt(2 * 29)), y.mean() + z * y.sem()])
    boot = run("dyestuff2", "Yield ~ 1", {"confint": {"method": "bootstrap", "runs": 2000}}).table("confint")[
        ["lower", "upper"]
    ]
    assert_allclose(
        boot, [y.std() * np.sqrt(stats.chi2.ppf([0.025, 0.975], 29) / 29), y.mean() + z * y.sem()], rtol=0.03
    )


def test_failed_replicates_are_counted_and_the_seed_matters(monkeypatch):
    analyses = {"confint": {"method": "bootstrap", "runs": 20}}
    lower = [run("ergostool", STOOLS, analyses, seed=seed).table("confint").lower[1] for seed in (1, 1, 2)]
    assert lower[0] == lower[1] != lower[2]
    real, calls = gaussian._Refitter.alone, iter(range(20))

    def sometimes(*arguments):
        if next(calls) % 4 == 0:
            raise FitError("injected")
        return real(*arguments)

    monkeypatch.setattr(gaussian._Refitter, "alone", sometimes)
    assert "5 of 20 simulated data sets" in messages(run("ergostool", STOOLS, analyses))


@pytest.mark.parametrize("effect", [0, 0.35])
def test_simulated_rates_are_those_of_the_noncentral_f(effect):
    results = run("ergostool", STOOLS, {"simulate": {"term": "Type", "effect": effect, "runs": 400}}, confidence=0.999)
    exact = stats.ncf.sf(stats.f.isf(0.05, 3, 24), 3, 24, 1e-9 + effect**2 * 3 * results.table("anova").f[0])
    table = results.table("simulation").set_index("test")
    assert ((table.lower < exact) & (exact < table.upper))[1:].all()
    assert table.rejection_rate["lrt"] > table.rejection_rate["kenward-roger"]


@pytest.mark.parametrize(
    ("analyses", "keys", "words"),
    [
        ({"step": {"keep": ["(1 | Subjet)"]}}, {}, r"Did you mean '\(1 \| Subject\)'"),
        ({"compare": {"models": {"a": "log(effort) ~ Type"}}}, {}, "different responses"),
        ({"confint": {"runs": 10}}, {}, "`method: bootstrap` only"),
        ({"ranova": True}, {"optimizer": "mivque"}, "MIVQUE does not seek it"),
    ],
)
def test_bad_requests(analyses, keys, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        run("ergostool", STOOLS, analyses, **keys)


@pytest.mark.parametrize("criterion", ["p", "bic"])
def test_step_keeps_the_intercept_that_a_removed_factor_held(criterion):
    data = trial(1, 30).assign(y=lambda d: 5 + d.x + np.cos(np.arange(len(d)) ** 2))
    table = run(data, "y ~ 0 + f + x", {"step": {"criterion": criterion}}).table("coefficients")
    assert list(table.term) == ["(Intercept)", "x"]
    assert_allclose(table.estimate, np.polyfit(data.x, data.y, 1)[::-1])


def test_a_contrast_is_dropped_when_step_changes_what_its_coefficient_means():
    data = trial(1, 30).assign(y=lambda d: d.x * (1 + (d.arm == "B")) + np.cos(np.arange(len(d)) ** 2))
    request = {"step": True, "contrasts": {"name": "c", "coefficients": {"x:arm[B]": 1}}}
    results = run(data, "y ~ x:f + x:arm", request)
    assert "x:arm[A]" in list(results.table("coefficients").term)
    assert codes(results) == ["term_dropped"] and results.table("contrasts").empty


def test_ranova_and_step_compare_only_nested_models_without_an_intercept():
    formulas = ("score ~ Machine + (0 + Machine || Worker)", "score ~ Machine")
    full, none = (run("machines", formula, {"ranova": True}) for formula in formulas)
    assert full.table("ranova").df[0] == 3
    assert_allclose(full.table("ranova").chi_sq, none.table("fit").minus2loglik - full.table("fit").minus2loglik)
    stepped = run("orthodont", "distance ~ 0 + age + (1 | Subject)", {"step": {"criterion": "aic"}})
    assert list(stepped.table("coefficients").term) == ["age"]


def test_a_profile_that_overshoots_to_a_zero_variance_still_finds_its_limit():
    data = trial(43, 10)
    results, X = run(data, "y ~ x + (x | id)", {"confint": True}, method="ml"), np.column_stack([data.x**0, data.x])
    same = data.id.to_numpy()[:, None] == data.id.to_numpy()

    def deviance(sd, rho):
        G = np.outer(sd[:2], sd[:2]) * [[1, rho], [rho, 1]]
        V = X @ G @ X.T * same + sd[2] ** 2 * np.eye(len(X))
        beta = np.linalg.solve(X.T @ np.linalg.solve(V, X), X.T @ np.linalg.solve(V, data.y))
        return -2 * stats.multivariate_normal.logpdf(data.y, X @ beta, V)

    for rho in results.table("confint").loc[2, ["lower", "upper"]]:
        best = optimize.minimize(deviance, np.ones(3), (rho,), bounds=[(0.01, 10)] * 3).fun
        excess = best - results.table("fit").minus2loglik[0] - stats.chi2.ppf(0.95, 1)
        assert abs(excess) < 1e-3 or (abs(rho) == 1 and excess < 0)


def test_aicc_with_its_deltas_and_weights():
    """Hurvich and Tsai's correction, and Akaike's weights."""
    data = read("sleepstudy").drop([1, 12, 13, 50])
    models = {"intercepts": "~ Days + (1 | Subject)", "apart": "~ Days + (Days || Subject)"}
    results = run(data, "Reaction ~ Days + (Days | Subject)", {"compare": {"models": models}})
    table = results.table("compare")
    k = np.array([6, 4, 5])
    aicc = table.aic + 2 * k * (k + 1) / (176 - k - 1)
    assert_allclose(table.aicc, aicc)
    assert_allclose(table.delta, aicc - aicc.min(), atol=1e-9)
    assert_allclose(table.weight, np.exp(-table.delta / 2) / np.exp(-table.delta / 2).sum())
    assert_allclose(results.table("fit").aicc, aicc[0])


@pytest.mark.parametrize(
    ("random", "residual", "n"),
    [
        (" + (1 | id) + (1 | site)", {}, 5),
        (" + (1 | id) + (1 | rater)", {}, 14),
        ("", {"structure": "cs", "subject": "id"}, 14),
        ("", {}, 46),
    ],
)
def test_sas_bic_counts_subjects(random, residual, n):
    """The rule under "Fit Statistics" in the SAS/STAT User's Guide."""
    results = run(trial(1), f"y ~ x{random}", residual=residual)
    fit = results.table("fit").iloc[0]
    assert_allclose(fit.bic_sas, fit.minus2loglik + np.count_nonzero(results.table("variance").estimate) * np.log(n))
