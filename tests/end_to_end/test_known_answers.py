"""Whole runs against closed forms, scipy.stats, publications and R. Each test names its source."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from helpers import TVBO, codes, read, run, trial

FEV = {"subject": "USUBJID", "time": "AVISIT"}


def test_tvbo_anova_is_that_of_the_lmertest_paper():
    """Kuznetsova, Brockhoff and Christensen (2017), section 8.2."""
    anova = run("tvbo", TVBO, factors=["Picture"]).table("anova")
    assert_allclose(anova.f, [0.2437, 4.7735, 4.1777], atol=1e-4)
    assert_allclose(anova.den_df, [14, 21, 138], rtol=1e-6)


def test_sleepstudy_as_lme4_and_lmertest_fit_it():
    results = run("sleepstudy", "Reaction ~ Days + (Days | Subject)")
    assert_allclose(
        results.table("fit")[["minus2loglik", "icc", "r2_marginal"]].iloc[0], [1743.628, 0.7217, 0.2787], atol=1e-3
    )
    assert_allclose(results.table("variance").estimate, [612.10, 35.072, 9.604, 654.94], rtol=1e-4)
    assert_allclose(results.table("coefficients")[["std_error", "df"]], [[6.8246, 17], [1.5458, 17]], rtol=1e-4)
    assert_allclose(
        run("sleepstudy", "Reaction ~ Days + (Days | Subject)", method="ml").table("fit").minus2loglik,
        1751.939,
        atol=1e-3,
    )
    assert not codes(results)


@pytest.mark.parametrize(
    ("ddf", "df"), [("satterthwaite", 29), ("kenward-roger", 5), ("residual", 29), ("asymptotic", np.nan)]
)
def test_a_zero_variance_drops_out_as_in_lmertest_and_stays_as_in_pbkrtest(ddf, df):
    results = run("dyestuff2", "Yield ~ 1 + (1 | Batch)", ddf=ddf)
    assert_allclose(results.table("coefficients").df, df, rtol=1e-9)
    assert results.table("variance").estimate[0] == 0
    assert codes(results) == ["singular_fit"] + ["df_inflated"] * (ddf == "satterthwaite")


def test_asymptotic_f_is_the_wald_chi_square():
    row = run("ergostool", "effort ~ Type + (1 | Subject)", ddf="asymptotic").table("anova").iloc[0]
    assert_allclose(row.p, stats.chi2.sf(3 * row.f, 3), rtol=1e-9)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_unequal_variances_give_welchs_test(ddf):
    data = read("two_sample")
    welch = stats.ttest_ind(*(group for _, group in data.groupby("Treatment").Response), equal_var=False)
    row = run(data, "Response ~ Treatment", residual={"by": "Treatment"}, ddf=ddf).table("coefficients").iloc[1]
    assert_allclose([-row.t, row.df, row.p], [welch.statistic, welch.df, welch.pvalue], rtol=1e-10)


@pytest.mark.parametrize("structure", ["unstructured", "cs"])
@pytest.mark.parametrize("sign", [1, -1])
def test_pairs_give_the_paired_t_test(structure, sign):
    rng = np.random.default_rng(7)
    pairs = rng.normal(size=(9, 1)) * [1, sign] + rng.normal([0, 0.8], 0.7, size=(9, 2))
    data = pd.DataFrame({"y": pairs.ravel(), "id": np.repeat(range(9), 2), "visit": ["v1", "v2"] * 9})
    residual = {"structure": structure, "subject": "id", "time": "visit"}
    row = run(data, "y ~ visit", residual=residual, ddf="kenward-roger").table("coefficients").iloc[1]
    paired = stats.ttest_rel(pairs[:, 1], pairs[:, 0])
    assert_allclose([row.t, row.df, row.p], [paired.statistic, 8, paired.pvalue], rtol=1e-10)


def test_mivque_gives_the_anova_moment_estimates():
    data = read("penicillin")
    y = data.pivot(index="plate", columns="sample", values="diameter").to_numpy()
    error = ((y - y.mean(0) - y.mean(1)[:, None] + y.mean()) ** 2).sum() / (23 * 5)
    moments = [y.mean(1).var(ddof=1) - error / 6, y.mean(0).var(ddof=1) - error / 24, error]
    results = run(data, "diameter ~ 1 + (1 | plate) + (1 | sample)", optimizer="mivque")
    assert_allclose(results.table("variance").estimate, moments, rtol=1e-10)
    assert results.table("fit").iterations[0] == 0


@pytest.mark.parametrize(
    ("residual", "expected"),
    [
        ({"structure": "ar1"}, [4.225743, 0.958654, 188.4693]),
        ({"structure": "cs", "heterogeneous": True}, [3.770908, 0.674148, 190.7377]),
        ({"structure": "unstructured"}, [3.819725, 0.661244, 160.7333]),
    ],
)
def test_kenward_roger_as_sas_proc_mixed_prints_it(residual, expected):
    """SAS's figures, as the mmrm project recorded them."""
    row = run("fev", "FEV1 ~ ARMCD", residual=residual | FEV, ddf="kenward-roger").table("coefficients").iloc[1]
    assert_allclose([row.estimate, row.std_error, row.df], expected, rtol=5e-4)


def test_ar1_as_nlme_fits_it():
    residual = {"structure": "ar1", "subject": "Subject", "time": "age"}
    assert_allclose(
        run("orthodont", "distance ~ Sex * age", residual=residual).table("variance").estimate,
        [5.2144, 0.6245],
        atol=1e-4,
    )
    in_years = run("orthodont", "distance ~ Sex * age", residual=residual | {"structure": "ar-time"})
    assert_allclose(in_years.table("variance").estimate, [5.2144, np.sqrt(0.6245)], atol=1e-4)


def test_ancova_as_the_ncss_manual_prints_it():
    """Chapter 220, example 5."""
    assert_allclose(
        run("fish", "Wtdiff ~ Food + Hormone * Length").table("anova").f, [5.3772, 0.1094, 0.0106, 0.0722], atol=1e-4
    )


@pytest.mark.parametrize("optimizer", ["fisher", "differential-evolution"])
def test_optimizers_agree(optimizer):
    keys = {"formula": "y ~ x + (x | id)", "residual": {"structure": "ar1", "subject": "id", "time": "time"}}
    found, newton = (
        run(trial(3, 30), **keys, optimizer=name).table("variance").estimate for name in (optimizer, "newton")
    )
    assert_allclose(found, newton, rtol=1e-4, atol=1e-5)


def rss(y, *columns):
    X = np.column_stack([np.ones(len(y)), *columns]).astype(float)
    return ((y - X @ np.linalg.lstsq(X, y, rcond=None)[0]) ** 2).sum()


@pytest.mark.parametrize("coding", ["treatment", "sum", "sas"])
@pytest.mark.parametrize("intercept", ["1", "0"])
def test_types_1_2_and_3_are_differences_of_sums_of_squares(coding, intercept):
    data = trial(4, subjects=20)
    a = np.where(data.arm == "A", 1.0, -1)[:, None]
    f = pd.get_dummies(data.f).to_numpy(float) @ [[1, 0], [0, 1], [-1, -1]]
    y, full = data.y, rss(data.y, a, f, a * f)
    interaction = rss(y, a, f) - full
    expected = [rss(y) - rss(y, a), rss(y, a) - rss(y, a, f), interaction]
    expected += [rss(y, f) - rss(y, a, f), rss(y, a) - rss(y, a, f), interaction]
    expected += [rss(y, f, a * f) - full, rss(y, a, a * f) - full, interaction]
    results = run(data, f"y ~ {intercept} + arm * f", {"anova": {"type": [1, 2, 3]}}, coding=coding)
    assert_allclose(results.table("anova").sum_sq, expected, rtol=1e-9)


def test_coefficients_in_each_coding_are_functions_of_the_group_means():
    means = read("ergostool").groupby("Type").effort.mean().to_numpy()

    def coefficients(formula="effort ~ Type", **keys):
        return run("ergostool", formula, **keys).table("coefficients").set_index("term").estimate

    assert_allclose(coefficients(coding="sum"), [means.mean(), *(means - means.mean())[:3]])
    assert_allclose(coefficients(coding="sas")[["(Intercept)", "Type[T1]"]], [means[3], means[0] - means[3]])
    assert_allclose(coefficients(factors={"Type": {"reference": "T2"}})["Type[T1]"], means[0] - means[1])
    assert_allclose(coefficients("effort ~ 0 + Type"), means)


def test_type_3_with_an_empty_cell_compares_the_cells_that_exist():
    """With the cell A:r empty, SAS's test of arm averages over the levels p and q of f."""
    data = trial(4, subjects=20).query("not (arm == 'A' and f == 'r')")
    cells = data.groupby(["arm", "f"]).y
    means, counts = cells.mean().unstack()[["p", "q"]], cells.size().unstack()[["p", "q"]]
    results = run(data, "y ~ arm * f", {"lsmeans": True})
    assert_allclose(
        results.table("anova").sum_sq[0], (means.loc["A"] - means.loc["B"]).sum() ** 2 / (1 / counts).sum().sum()
    )
    assert list(results.table("lsmeans").query("estimate != estimate").level) == ["A", "r", "A:r"]
    assert {"missing_cells", "rank_deficient", "not_estimable"} == set(codes(results))


def test_anova_at_moves_the_origin():
    """lmerTest, with age centred at 11."""
    row = (
        run("orthodont", "distance ~ Sex * age + (1 | Subject)", {"anova": {"at": {"age": 11}}}).table("anova").iloc[0]
    )
    assert (row["at"], round(row.f, 4), round(row.den_df, 4)) == ("age=11", 9.2921, 25)


def test_offsets_and_transforms_equal_columns_made_by_hand():
    data = trial(8).assign(
        rest=lambda d: d.y - np.log(d.w), z=lambda d: (d.x - d.x.mean()) / d.x.std(), sq=lambda d: d.time**2
    )
    found = run(data, "y ~ scale(x) + I(time^2) + offset(log(w)) + (1 | id)").table("coefficients")
    assert_allclose(found.estimate, run(data, "rest ~ z + sq + (1 | id)").table("coefficients").estimate, rtol=1e-7)
    basis = np.linalg.qr(np.vander(data.x, 3, increasing=True))[0][:, 1:]
    assert_allclose(np.abs(run(data, "y ~ poly(x, 2)").table("coefficients").estimate[1:]), np.abs(data.y @ basis))


def test_matrices_of_a_balanced_design_have_their_closed_forms():
    results = run("ergostool", "effort ~ Type + (1 | Subject)", {"matrices": True, "lsmeans": True})
    (between, within), table = results.table("variance").estimate, results.table("matrices")

    def matrix(name, of=None):
        own = table[(table.matrix == name) & ((table.of == of) if of else True)]
        return own.value.to_numpy().reshape(own.row.nunique(), -1)

    mean_squares = np.diag([2 * (4 * between + within) ** 2 / 8, 2 * within**2 / 24])
    asymptotic = np.array([[0.25, -0.25], [0, 1]]) @ mean_squares @ np.array([[0.25, 0], [-0.25, 1]])
    assert_allclose(matrix("asymptotic"), asymptotic)
    assert_allclose(matrix("hessian"), 2 * np.linalg.inv(asymptotic))
    assert_allclose(matrix("v", "1"), between + within * np.eye(4))
    assert_allclose(matrix("vcov")[1:, 1:], within / 9 * (1 + np.eye(3)))
    assert_allclose(matrix("correlation")[1, 2], 0.5)
    assert matrix("l", "lsmeans: Type").tolist() == [[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]]
    assert_allclose(matrix("l", "anova: type 3 Type"), [[0, 1, -1 / 3, -1 / 3], [0, 0, 1, -0.5], [0, 0, 0, 1]])


def test_scale_and_poly_are_taken_before_incomplete_rows_go_as_in_r():
    data = trial(1).assign(y=lambda d: d.y.mask(d.x > 1.5), x=lambda d: d.x.mask(d.index < 2))
    z, used = (data.x - data.x.mean()) / data.x.std(), data.dropna().index
    slope, intercept = np.polyfit(z[used], data.y[used], 1)
    assert_allclose(run(data, "y ~ scale(x)").table("coefficients").estimate, [intercept, slope])
    assert_allclose(run(data, "y ~ poly(x, 1)").table("coefficients").estimate[1], slope * (z.count() - 1) ** 0.5)


def test_a_groups_coefficient_adds_the_same_fixed_column_however_it_is_spelt():
    def added(formula):
        results = run(trial(1, 30, 6), formula, {"random_effects": True})
        table, beta = results.table("random_effects"), results.table("coefficients").set_index("term").estimate
        return (table.coefficient - table.estimate).groupby(table.term).mean(), beta

    found, beta = added("y ~ w * x + (0 + X:w | id)")
    assert_allclose(found["X:w"], beta["w:x"])
    assert added("y ~ arm * x + (0 + arm:x | rater)")[0].isna().all()  # slopes for each arm, beside their difference
