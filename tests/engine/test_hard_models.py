"""Models that the data cannot support get the right answer or a reason, never arbitrary numbers."""

import numpy as np
import pandas as pd
import pytest
from bench.hard_models import design
from numpy.testing import assert_allclose

import lmmcli
from lmmcli import limits
from lmmcli.engine import fit_plan
from lmmcli.models.kinds import fit_candidate

from helpers import ROOT, codes, fitted, messages, prepared, run, trial

REPEATED = {"subject": "id", "time": "time"}
FROM_R = ROOT / "tests" / "from_r"


@pytest.mark.parametrize("seed", range(24))
def test_the_optimality_conditions_hold_and_warm_starts_agree(seed):
    """At a boundary optimum the gradient matrix is positive semidefinite and orthogonal to G."""
    data = design(seed)
    cold = fitted(data, data.formula.iloc[0])
    part, fit = cold.model.G_parts[0], cold.fit
    slope = part.matrix(fit.point.gradient / np.where(fit.space.is_variance, 1, 2))
    assert np.linalg.eigvalsh(slope)[0] > -1e-4
    assert np.abs(slope @ part.matrix(fit.theta)).max() < 1e-4
    other = fit_plan(fit.plan, np.random.default_rng(seed).permutation(cold.y), True)
    assert_allclose(fit_plan(fit.plan, cold.y, True, other.theta).value, fit.value, atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_warm_refit_of_a_smaller_model_reaches_the_cold_optimum(seed):
    data = trial(seed).assign(y=lambda d: d.y * (seed % 2) + np.random.default_rng(seed).normal(size=len(d)))
    full = fitted(data, "y ~ x + (x | id) + (1 | rater) + (1 | site)")
    for formula in ("y ~ x + (1 | id) + (1 | rater) + (1 | site)", "y ~ 1 + (x | id)", "y ~ x"):
        cold, warm = (fit_candidate(*prepared(data, formula), True, near) for near in (None, full))
        assert_allclose(warm.minus2loglik, cold.minus2loglik, atol=1e-7)


def empty_parameters(results):
    table = results.table("variance")
    return [
        " ".join(x for x in row if isinstance(x, str))
        for row in table[table.estimate.isna()][["group", "stratum", "term", "term2"]].to_numpy()
    ]


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_a_random_intercept_beside_cs_leaves_the_tests_and_empties_the_parameters(ddf):
    residual = {"structure": "cs", "subject": "id"}
    both = run(
        trial(1), "y ~ arm + x + (1 | id)", {"diagnostics": True, "random_effects": True}, residual=residual, ddf=ddf
    )
    assert empty_parameters(both) == ["id (Intercept)", "Residual", "Residual rho"]
    assert set(codes(both)) == {"not_identifiable"}
    assert "id variance" in messages(both) and "random_effects" not in both.table_names()
    pd.testing.assert_frame_equal(
        both.table("anova"), run(trial(1), "y ~ arm + x", residual=residual, ddf=ddf).table("anova"), rtol=1e-5
    )


def test_a_random_intercept_beside_heterogeneous_cs_is_identified():
    data, (intercept, shared, own) = trial(1, 150, missing=0), np.random.default_rng(0).normal(size=(3, 600))
    data["y"] = 2 * intercept[data.id] + (1 + data.time) * (0.6 * shared[data.id] + 0.8 * own)
    results = run(data, "y ~ x + (1 | id)", residual={"structure": "cs", "heterogeneous": True, **REPEATED})
    assert results.table("fit").n_covariance_parameters[0] == 6 and not empty_parameters(results)


def test_baseline_rows_of_a_change_score_are_named_even_when_a_fallback_fits():
    data = trial(2, 30).assign(y=lambda d: d.y * (d.time > 0))
    results = run(data, "y ~ factor(time)", residual={"structure": "unstructured", "fallback": "cs", **REPEATED})
    assert "exactly for time 0" in messages(results) and "`filter` them out" in messages(results)


def test_two_visits_never_seen_together():
    data = trial(2, subjects=60, times=3, missing=0).query(
        "not (time == 0 and id < 30) and not (time == 2.5 and id >= 30)"
    )
    results = run(data, "y ~ x", residual={"structure": "unstructured", **REPEATED})
    assert empty_parameters(results) == ["Residual 0 2.5"]
    assert "(0, 2.5)" in messages(results) and results.table("anova").p.notna().all()


def test_a_group_with_one_row_empties_only_what_depends_on_it():
    data = trial(3)
    data.loc[0, "f"] = "single"
    results = run(data, "y ~ f", {"lsmeans": True}, residual={"by": "f"})
    assert empty_parameters(results) == ["Residual single"]
    assert list(results.table("lsmeans").std_error.isna()) == [False, False, False, True]
    assert results.table("anova").p.isna().all()


def test_a_factor_that_is_both_fixed_and_random():
    results = run(trial(4), "y ~ x + id + (1 | id)")
    assert "both a fixed factor and the group" in messages(results)
    assert empty_parameters(results) == ["id (Intercept)"]
    within = run(trial(4), "y ~ x + factor(id)").table("coefficients")
    assert_allclose(results.table("coefficients").std_error, [np.nan, within.std_error[1], *[np.nan] * 13], rtol=1e-6)


def test_fallback_is_used_when_the_fit_fails():
    data = trial(5, subjects=4, times=6, missing=0)
    assert run(data, "y ~ 1", residual={"structure": "unstructured", **REPEATED}).table("status").status[0] == "failed"
    results = run(
        data, "y ~ 1", residual={"structure": "unstructured", "fallback": [{"structure": "ar1"}, "cs"], **REPEATED}
    )
    assert results.table("fit").residual[0] == "ar1" and "fallback_used" in codes(results)


def test_positive_holds_a_correlation_at_zero():
    data = trial(6).assign(y=lambda d: d.y - 0.95 * d.groupby("id").y.transform("mean"))
    assert run(data, "y ~ 1", residual={"structure": "cs", "subject": "id"}).table("variance").estimate[1] < 0
    held = run(data, "y ~ 1", residual={"structure": "cs", "subject": "id", "positive": True})
    assert_allclose(held.table("variance").estimate, [data.y.var(), 0], atol=1e-9)
    assert_allclose(held.table("coefficients").df, len(data) - 1)


@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("y ~ x + (1 | one)", {}, "has only one level"),
        ("y ~ one", {"factors": ["one"]}, "has only the level '1'"),
        ("y ~ x + (1 | row)", {}, "has only one row"),
        ("y ~ x + factor(row)", {}, "more parameters than the rows"),
        ("y ~ x", {"residual": {"structure": "ar1", "subject": "site", "time": "time"}}, "site '0' has time = 0 twice"),
        (
            "y ~ x",
            {"residual": {"structure": "ar1", "subject": "id", "time": "f"}, "filter": "time == 0"},
            "List them in order",
        ),
        ("y ~ x", {"weights": "x"}, "cannot be negative"),
        ("log(x) ~ arm", {}, "log.x. is infinite or undefined at x = -"),
    ],
)
def test_each_impossible_model_has_its_own_explanation(formula, keys, words):
    with pytest.raises(lmmcli.LmmError, match=words):
        run(trial(7).assign(one=1, row=lambda d: d.index), formula, **keys)


@pytest.mark.parametrize(
    ("response", "formula", "code"),
    [
        ("2 + 3 * x", "y ~ x + (1 | id)", "perfect_fit"),
        ("id ** 2 + x", "y ~ x + (1 | id)", "perfect_fit"),
        ("id ** 2 + rater ** 3", "y ~ (1 | id) + (1 | rater)", "perfect_fit"),
        ("0 * x", "y ~ x", "constant_response"),
    ],
)
def test_a_response_without_error_fails(response, formula, code):
    assert run(trial(8).eval(f"y = {response}"), formula).table("status").code[0] == code


@pytest.mark.parametrize(
    ("formula", "residual", "words"),
    [
        ("y ~ factor(a)", {}, "identifier used as a fixed factor"),
        ("y ~ (1 | a) + (1 | b)", {}, "crossed random terms"),
        ("y ~ 1", {"structure": "cs", "subject": "half"}, "allows 6,000 for one subject"),
        ("y ~ 1", {"structure": "unstructured", "subject": "a", "time": "b"}, "each of the 11,000 times"),
    ],
)
def test_models_past_the_limits_are_refused(formula, residual, words, monkeypatch):
    monkeypatch.setattr("lmmcli.limits.ENGINE_BYTES", 1e7 if "crossed" in words else limits.ENGINE_BYTES)
    row = np.arange(22_000)
    data = pd.DataFrame({"y": np.sin(row), "a": row // 2, "b": row % 11_000, "half": row % 2})
    with pytest.raises(lmmcli.LmmError, match=words):
        run(data, formula, residual=residual)


@pytest.mark.parametrize("structure", ["cs", "toeplitz", "unstructured"])
@pytest.mark.parametrize("ratio", [1e4, 2e5, 1e8])
def test_nearly_equal_rows_give_the_right_df_or_a_reason(structure, ratio):
    """In complete data, a between-subject effect has subjects - 2 df."""
    data = trial(1, 40, missing=0).assign(y=lambda d: d.y + ratio**0.5 * np.cos(d.id**2))
    results = run(data, "y ~ arm * factor(time)", residual={"structure": structure, **REPEATED})
    if ratio < 1e6:
        assert_allclose(results.table("anova").den_df[0], 38, rtol=1e-3)
    else:
        assert "(1 | subject)" in results.table("status").message[0]


def test_an_optimum_at_a_singular_r_fails_and_so_reaches_the_fallback():
    """Beside a crossed term V stays regular, so the search can end there as if it had converged."""
    residual = {"structure": "unstructured", "heterogeneous": False, "fallback": "cs", **REPEATED}
    assert run(trial(955, 6, 3, 0.15), "y ~ x + (1 | rater)", residual=residual).table("fit").residual[0] == "cs"


def test_a_residual_variance_that_takes_the_standard_errors_to_zero_with_it_fails():
    data = pd.DataFrame(
        {
            "s": [0, 0, 0, 1, 1, 2, 3],
            "t": [1, 2, 3, 2, 3, 1, 2],
            "g": ["A", "A", "A", "B", "B", "A", "B"],
            "x": [-0.54, -0.57, 0.31, -0.69, -0.17, 0.33, -0.28],
            "y": [9.27, 10.69, 12.32, 8.38, 10.29, 11.85, 8.43],
        }
    )
    assert run(data, "y ~ g + x + (t | s)").table("status").code[0] == "perfect_fit"


def test_a_random_intercept_beside_cs_with_no_correlation_fits_as_cs_alone():
    data = trial(0, 10).assign(y=lambda d: np.cos(np.arange(len(d)) ** 2))
    both, alone = (run(data, f, residual={"structure": "cs", **REPEATED}) for f in ("y ~ (1 | id)", "y ~ 1"))
    assert_allclose(both.table("fit").minus2loglik, alone.table("fit").minus2loglik)
    assert "not_identifiable" in codes(both)


def test_the_better_of_two_optima_where_g_and_an_autoregression_compete():
    data, residual = trial(101, 7, 5, 0.3), {"structure": "ar-time", **REPEATED}
    fits = [run(data, "y ~ f + (1 | id)", residual=residual, optimizer=o) for o in ("newton", "differential-evolution")]
    assert_allclose(*(fit.table("fit").minus2loglik for fit in fits))


@pytest.mark.parametrize("residual", [{}, {"structure": "ar1", **REPEATED}])
def test_one_group_for_each_treatment_has_no_test_under_ml_either(residual):
    """ML puts that variance at zero for any data, which would test the treatment against the rows."""
    data = trial(3).assign(school=lambda d: d.arm)
    results = run(data, "y ~ arm + x + (1 | school)", method="ml", residual=residual)
    assert "not_identifiable" in codes(results) and "singular_fit" not in codes(results)
    assert "no valid test" in messages(results)
    assert list(results.table("anova").p.isna()) == [True, False]


@pytest.mark.parametrize("kind", [1, 2, 3])
@pytest.mark.parametrize(("n", "certified_f"), [(21, 21), (201, 201), (2001, 2001)])
def test_f_keeps_its_digits_when_the_mean_is_1e12(n, certified_f, kind):
    """NIST's StRD SmLs07 to SmLs09, built by their rule. The data themselves have only 4 digits left in a double."""
    means = [4, 3, 5, 3, 5, 3, 5, 3, 5]
    tenths = [mean + step for mean in means for step in [0, *[-1, 1] * (n // 2)]]
    data = pd.DataFrame({"y": [float(f"1000000000000.{x}") for x in tenths], "g": np.repeat(list("abcdefghi"), n)})
    found = run(data, "y ~ g", {"anova": {"type": kind}}).table("anova").f[0]
    assert_allclose(found, run(data.assign(y=data.y - 1e12), "y ~ g").table("anova").f[0], rtol=1e-9)
    assert_allclose(found, certified_f, rtol=1e-4)


def test_all_zero_baseline_rows_with_their_own_variance_fail_beside_a_random_term_too():
    """-2l falls without bound as that variance and the random term's vanish together."""
    data = trial(2, 30).assign(y=lambda d: d.y * (d.time > 0))
    status = run(data, "y ~ arm * factor(time) + (1 | id)", residual={"by": "time"}).table("status").iloc[0]
    assert status.code == "perfect_fit" and "exactly for time = 0" in status.message


def test_ar_time_leaves_a_correlation_of_zero():
    """-2l is that of nlme's lme(y ~ x, random = ~1 | g, correlation = corCAR1(form = ~u | g))."""
    data = pd.read_csv(FROM_R / "small_series.csv")
    results = run(data, "y ~ x + (1 | g)", residual={"structure": "ar-time", "subject": "g", "time": "u"})
    assert_allclose(results.table("fit").minus2loglik, 130.03889, atol=1e-5)


def test_the_better_of_two_optima_of_unequal_variances():
    """-2l is that of nlme's lme(y ~ x, random = ~1 | g, weights = varIdent(form = ~1 | A), method = "ML")."""
    results = run(pd.read_csv(FROM_R / "two_optima.csv"), "y ~ x + (1 | g)", residual={"by": "A"}, method="ml")
    assert_allclose(results.table("fit").minus2loglik, 45.04141, atol=1e-5)


@pytest.mark.parametrize(
    ("term", "words"),
    [(f"({' + '.join(f'I(x^{i})' for i in range(1, 42))} | id)", "42 columns"), ("(a || id)", r"write \(1 \| id:a\)")],
)
def test_random_terms_past_the_limits_are_refused(term, words):
    data = trial(1, 230, missing=0).assign(a=lambda d: "L" + (d.index % 900).astype(str))
    with pytest.raises(lmmcli.LmmError, match=words):
        run(data, f"y ~ {term}")


def one_way_criteria(y, groups, weights, known_residual):
    """REML's -2l of a one-way layout in closed form, over a fine grid of the ratio of its two variances."""
    ratios = np.r_[0, np.geomspace(1e-6, 100, 4000)][:, None]
    sizes = np.bincount(groups, weights)
    means = np.bincount(groups, weights * y) / sizes
    precisions = 1 / (1 / sizes + ratios)
    centre = (precisions * means).sum(axis=1, keepdims=True) / precisions.sum(axis=1, keepdims=True)
    distance = weights @ (y - means[groups]) ** 2 + (precisions * (means - centre) ** 2).sum(axis=1)
    log_dets = np.log(1 + sizes * ratios).sum(axis=1) + np.log(precisions.sum(axis=1)) - np.log(weights).sum()
    df = len(y) - 1
    scale = 1 if known_residual else distance / df
    return log_dets + df * np.log(2 * np.pi * scale) + distance / scale


def has_two_dips(values):
    return np.count_nonzero(np.diff(np.sign(np.diff(np.r_[np.inf, values]))) > 0) > 1


def test_a_meta_analysis_with_two_optima_ends_at_the_better():
    n_tried = 0
    for seed in range(400):
        rng = np.random.default_rng(seed)
        variances = np.exp(rng.normal(-3, 1.8, 9))
        y = rng.normal(0, np.sqrt(variances)) * np.where(rng.random(9) < 0.25, 4, 1)
        criteria = one_way_criteria(y, np.arange(9), 1 / variances, known_residual=True)
        if has_two_dips(criteria):
            n_tried += 1
            data = pd.DataFrame({"y": y, "w": 1 / variances, "study": range(9)})
            results = run(data, "y ~ (1 | study)", weights="w", hold=[{"group": "Residual", "value": 1}])
            assert results.table("fit").minus2loglik[0] < criteria.min() + 1e-6
    assert n_tried > 8


def test_uneven_groups_with_two_optima_end_at_the_better_alone_and_in_a_cohort():
    groups = np.repeat(np.arange(6), [40, 30, 25, 1, 1, 2])
    rng = np.random.default_rng(0)
    responses = rng.normal(size=(400, len(groups))) + (rng.normal(size=(400, 6)) * [0, 0, 0, 2, 2, 2])[:, groups]
    criteria = [one_way_criteria(y, groups, np.ones(len(y)), known_residual=False) for y in responses]
    chosen = [i for i, values in enumerate(criteria) if has_two_dips(values)][:20]
    least = np.array([criteria[i].min() for i in chosen])
    assert len(chosen) == 20
    data = pd.DataFrame(responses[chosen].T).add_prefix("y").assign(g=groups)
    assert (run(data, "~ (1 | g)", responses="y*").table("fit").minus2loglik < least + 1e-6).all()
    alone = [run(data, f"y{i} ~ (1 | g)").table("fit").minus2loglik[0] for i in range(20)]
    assert (alone < least + 1e-6).all()


@pytest.mark.parametrize("term", ["rr(0 + drug | id, d = 2)", "cs(0 + drug | id)"])
def test_a_loading_of_zero_on_a_ridge_leaves_a_determined_difference(term):
    """T is given once, so its two variances are not told apart. With two columns, each structure is any G."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.repeat(np.arange(24), 3), "drug": list("TRR") * 24})
    is_test = data.drug == "T"
    data["y"] = np.repeat(rng.normal(size=24), 3) * (1 + is_test) + rng.normal(size=72) * np.where(is_test, 0.05, 1)
    found, expected = (
        run(data, f"y ~ drug + {random}", residual={"by": "drug"}).table("coefficients")
        for random in (term, "(0 + drug | id)")
    )
    assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]], rtol=1e-4, equal_nan=False)
