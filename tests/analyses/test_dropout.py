"""Sensitivity to dropout, and what was observed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lmmcli
from lmmcli.analyses.dropout.refits import Refits
from lmmcli.errors import FitError

from helpers import QUICK, codes, drawn, messages, read, run

ASSUMPTIONS = ["mar", "jump-to-reference", "copy-reference", "copy-increments"]
FORMULA = "y ~ base + arm * visit"
UNSTRUCTURED = {"structure": "unstructured", "subject": "id", "time": "visit"}


def simulated(seed, n=45, arms="PAB", effect=1.0, jumps=False):
    """Three visits. A third of the subjects leave, and a few miss only the second visit. Gaps are empty cells."""
    rng = np.random.default_rng(seed)
    arm, base = np.arange(n) % len(arms), rng.normal(size=n)
    n_visits = rng.choice([1, 2, 3], n, p=[0.15, 0.2, 0.65])
    has_left = np.arange(3) >= n_visits[:, None]
    y = base[:, None] + effect * (arm > 0)[:, None] * np.array([0.5, 0.8, 1]) + rng.normal(size=(n, 1))
    y += rng.normal(size=(n, 3)) * (1 if jumps else 1 + 0.3 * arm[:, None])
    y[has_left] = np.nan
    y[(n_visits == 3) & (rng.random(n) < 0.1), 1] = np.nan
    subject, visit = np.divmod(np.arange(3 * n), 3)
    columns = {"id": subject, "arm": np.array(list(arms))[arm][subject], "base": base[subject], "y": y.ravel()}
    return pd.DataFrame(columns).assign(visit=[f"V{v + 1}" for v in visit], t=visit)


def analysed(data, residual=UNSTRUCTURED, formula=FORMULA, keys=None, **options):
    asked = {"sensitivity": {"arm": "arm", "reference": "P", **options}, "matrices": ["v"]}
    return run(data, formula, asked, residual=residual, **(keys or {}))


def test_the_antidepressant_trial_is_rbmis():
    """mmrm, conditional means and a jackknife of lm(). rbmi's vignette prints the same for jump to reference."""
    asked = {"arm": "THERAPY", "reference": "PLACEBO", "assume": ASSUMPTIONS[:2], "delta": [0, 4]}
    residual = {"structure": "unstructured", "subject": "PATIENT", "time": "VISIT"}
    formula = "CHANGE ~ BASVAL * VISIT + THERAPY * VISIT"
    results = run(
        "antidepressant", formula, {"sensitivity": asked, "describe": True}, factors="VISIT", residual=residual
    )
    last = results.table("sensitivity").query("time == '7' and delta == 0")
    assert_allclose(last.estimate, [-2.8018, -2.1255], atol=3e-4)
    assert_allclose(last.std_error, [1.1067, 0.8581], atol=3e-4)
    assert list(last.n_imputed) == [43, 43]
    assert list(results.table("retention").query("time == '7'").n_remaining) == [64, 65]


def by_hand(data, results, assumption, delta):
    """One subject at a time, with the partitioned matrices of Carpenter, Roger and Kenward (2013)."""
    beta = results.table("coefficients").set_index("term").estimate
    V = results.table("matrices")
    covariances = {arm: V[V.of == str(i)] for i, arm in enumerate("PAB")}  # the first three subjects are complete
    covariances = {arm: rows.value.to_numpy().reshape(3, 3) for arm, rows in covariances.items()}

    def means(arm, base):
        terms = [["(Intercept)", f"arm[{arm}]", f"visit[{v}]", f"arm[{arm}]:visit[{v}]"] for v in ("V1", "V2", "V3")]
        return np.array([beta.reindex(names).sum() for names in terms]) + base * beta["base"]

    filled = []
    for _, rows in data.groupby("id"):
        y, arm, base = rows.y.to_numpy().copy(), rows.arm.iloc[0], rows.base.iloc[0]
        seen = ~np.isnan(y)
        t = np.flatnonzero(seen)[-1] + 1
        m, r, A, R = means(arm, base), means("P", base), covariances[arm], covariances["P"]
        if t < 3 and assumption == "copy-reference":
            m, A = r, R
        elif t < 3 and assumption != "mar":
            m = np.append(m[:t], r[t:] + (m[t - 1] - r[t - 1]) * (assumption == "copy-increments"))
            B = R[t:, :t] @ np.linalg.inv(R[:t, :t])
            A = np.block([[A[:t, :t], (B @ A[:t, :t]).T], [B @ A[:t, :t], R[t:, t:] - B @ (R - A)[:t, :t] @ B.T]])
        y[~seen] = m[~seen] + A[~seen][:, seen] @ np.linalg.solve(A[seen][:, seen], (y - m)[seen])
        y[t:] += delta * (arm != "P")
        filled.append([arm == "A", arm == "B", 1, base, *y])
    filled = np.array(filled, float)
    return np.linalg.lstsq(filled[:, :4], filled[:, 4:])[0][:2].T.ravel()


@pytest.mark.parametrize(
    ("residual", "random"),
    [(UNSTRUCTURED | {"by": "arm"}, ""), (UNSTRUCTURED | {"structure": "ar1", "by": "arm"}, " + (1 | id)")],
)
def test_three_arms_with_their_own_covariances(residual, random):
    data = simulated(1)
    data.loc[:8, "y"] = data.y[:9].fillna(0.3)
    results = analysed(data, residual, FORMULA + random, assume=ASSUMPTIONS, delta=[0, 1.5])
    for (assumption, delta), rows in results.table("sensitivity").groupby(["assume", "delta"]):
        assert list(rows.contrast[:2]) == ["A - P", "B - P"]
        assert_allclose(rows.estimate, by_hand(data, results, assumption, delta), atol=1e-9)


def test_the_jackknife_is_the_analysis_without_each_subject():
    data, pattern = simulated(2, 16, "PA"), UNSTRUCTURED | {"structure": "cs"}
    asked = {"assume": "jump-to-reference", "delta": 1}
    with pytest.MonkeyPatch.context() as patch:  # only the estimates are needed of these
        patch.setattr(Refits, "on", lambda self, subjects, needed: (self.beta, self.theta))
        left_out = [analysed(data[data.id != i], pattern, **asked).table("sensitivity").estimate for i in range(16)]
    found = analysed(data, pattern, **asked).table("sensitivity")
    assert_allclose(found.std_error, np.sqrt(15 * np.var(left_out, axis=0)), rtol=1e-6)


def test_a_missed_visit_may_be_an_empty_cell_or_no_row():
    data = simulated(3, 20, "PA")
    asked = {"sensitivity": {"arm": "arm", "reference": "P", "assume": "copy-increments"}, "describe": True}
    one, other = (
        run(rows, FORMULA, asked, residual=UNSTRUCTURED)
        for rows in (data, data.dropna().sample(frac=1, random_state=0))
    )
    for name in ("sensitivity", "describe", "retention"):
        pd.testing.assert_frame_equal(one.table(name), other.table(name), atol=1e-6)
    expected = data.groupby(["arm", "visit"]).y.agg(["count", "size", "mean", "std", "median"])
    found = one.table("describe").query("term == 'arm:visit'")
    assert_allclose(found[["n", "mean", "sd", "median"]], expected.drop(columns="size"))
    assert list(found.n_missing) == list(expected["size"] - expected["count"])


def test_only_covers_the_subjects_that_it_names():
    data = simulated(4, 20, "PA")
    has_left = data.groupby("id").y.transform(lambda y: np.isnan(y.iloc[-1]))
    data["reason"] = np.where(has_left & (data.t == 2) & (data.id < 10), "harm", None)  # on one row of the subject
    found = analysed(data, delta=[0, 1], only='reason == "harm"').table("sensitivity").query("time == 'V3'").estimate
    last = data[data.t == 2]
    X = np.column_stack([last.arm == "A", np.ones(20), last.base])
    shift = np.linalg.lstsq(X, 1.0 * ((last.reason == "harm") & (last.arm == "A")))[0][0]
    assert shift > 0 and np.diff(found) == pytest.approx(shift)


def test_multiple_imputation_of_complete_data_is_least_squares():
    data = simulated(5, 20, "PA").dropna().groupby("id").filter(lambda rows: len(rows) == 3)
    pattern = UNSTRUCTURED | {"structure": "cs"}
    found = analysed(data, pattern, method="multiple", copies=3).table("sensitivity").iloc[-1]
    ancova = (
        run(data[data.t == 2], "y ~ base + arm", factors={"arm": {"reference": "P"}}).table("coefficients").iloc[-1]
    )
    assert_allclose([found.estimate, found.std_error], [ancova.estimate, ancova.std_error])


def test_multiple_imputation_nears_the_conditional_means_with_a_larger_error():
    data, pattern = simulated(6, 60, "PA"), UNSTRUCTURED | {"structure": "cs"}
    means, copies = (
        analysed(data, pattern, assume="jump-to-reference", **options).table("sensitivity").iloc[-1]
        for options in ({}, {"method": "multiple", "copies": 80})
    )
    assert abs(copies.estimate - means.estimate) < 0.15 * copies.std_error
    assert copies.std_error > means.std_error


def test_the_jackknifes_limits_cover_under_jump_to_reference():
    """Dropout is at random, and 35% lack the last visit. So the difference there is 0.65 of the effect."""
    pattern = UNSTRUCTURED | {"structure": "cs"}
    rows = [
        analysed(simulated(seed, 30, "PA", jumps=True), pattern, assume="jump-to-reference")
        .table("sensitivity")
        .iloc[-1]
        for seed in range(60)
    ]
    found = pd.DataFrame(rows)
    assert ((found.lower < 0.65) & (found.upper > 0.65)).sum() >= 53  # at 95%, fewer has a chance of 1%
    assert 0.8 < found.std_error.mean() / found.estimate.std() < 1.3


def test_at_the_tipping_point_p_is_alpha():
    data = simulated(7, 40, "PA", effect=2.5)
    spec = {
        "formula": FORMULA,
        "residual": UNSTRUCTURED,
        "output": {"plots": {"which": ["tipping", "forest", "dropout"]}},
    }
    asked = {"arm": "arm", "reference": "P", "assume": ASSUMPTIONS[:2], "delta": [0, -10]}
    results, plots = drawn(spec | {"analyses": QUICK | {"sensitivity": asked, "describe": True}}, data)
    assert set(plots) == {"tipping", "forest", "dropout"}
    delta = results.table("tipping_points").delta[0]
    again = analysed(data, delta=float(delta))
    assert again.table("sensitivity").p.iloc[-1] == pytest.approx(0.05, abs=1e-6)
    assert "jackknife" in str(again) and "smaller than Rubin's" not in str(again)


def test_a_subject_without_any_value_is_imputed_and_named():
    data = simulated(8, 20, "PA")
    data.loc[data.id == 7, "y"] = np.nan
    data.loc[data.id == 9, "base"] = np.nan
    results = analysed(data, assume=ASSUMPTIONS)
    assert "without any value: id 7" in messages(results) and "leaves out 1 subject" in messages(results)
    assert results.table("dropouts").n_without_values.sum() == 1 and results.table("dropouts").n_subjects.sum() == 19
    assert results.table("sensitivity").std_error.notna().all()


def test_a_failed_refit_empties_the_errors_and_is_named(monkeypatch):
    real = Refits.on

    def failing(self, subjects, needed):
        if 4 not in subjects:
            raise FitError("no")
        return real(self, subjects, needed)

    monkeypatch.setattr(Refits, "on", failing)
    results = analysed(simulated(9, 20, "PA"))
    assert results.table("sensitivity").std_error.isna().all() and results.table("sensitivity").estimate.notna().all()
    assert "refit_failed" in codes(results) and "without 4." in messages(results)


def test_a_group_gives_what_a_filter_gives():
    data = simulated(10, 40, "PA").assign(part=lambda d: np.where(d.id < 20, "a", "b"))
    grouped = analysed(data, keys={"by": "part"})
    alone = analysed(data, keys={"filter": 'part == "a"'}).table("sensitivity")
    assert_allclose(grouped.table("sensitivity").query("by_part == 'a'").std_error, alone.std_error)
    assert "Sensitivity to dropout, in each result" in str(grouped)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"residual": {}}, "one subject and one time"),
        ({"reference": "Q"}, "No value of arm 'Q'"),
        ({"arm": "visit", "reference": "V1"}, "'visit' changes within a subject"),
        ({"covariates": "x"}, "'x' changes within a subject"),
        ({"formula": f"{FORMULA} + x"}, "is unknown for id"),
        ({"formula": f"{FORMULA} + (1 | site)"}, "each random term must be one of id"),
        ({"formula": "y ~ visit"}, "no factor of the fixed effects"),
        ({"copies": 5}, "method: multiple"),
        ({"residual": {}, "keys": {"family": "student"}}, "normal residuals"),
    ],
)
def test_what_cannot_be_imputed_is_refused(changes, words):
    data = simulated(11, 20, "PA").dropna().assign(x=lambda d: np.sin(d.index), site=lambda d: d.id // 4)
    with pytest.raises(lmmcli.LmmError, match=words):
        analysed(data, **changes)


def test_events_and_their_share():
    found = run("cbpp", "incidence ~ period", {"describe": True}, family="binomial", trials="size", factors="period")
    sums = read("cbpp").groupby("period")[["incidence", "size"]].sum()
    assert list(found.table("describe").events) == list(sums.incidence)
    assert_allclose(found.table("describe").share, sums.incidence / sums["size"])


@pytest.mark.parametrize("is_individual", [False, True])
def test_a_column_that_carries_the_treatment_takes_the_reference_value(is_individual):
    """The same model, with the product written in the formula, is the expected value."""
    data = simulated(3)
    data["dose"] = data.arm.map({"P": 0, "A": 1, "B": 3})
    data["pace"] = data.t * (1 + is_individual * (data.id % 4) / 4)
    data["exposure"] = data.dose * data.pace
    in_column, in_formula = (
        analysed(data, formula=f"y ~ base + arm + visit + {term}", assume=ASSUMPTIONS, covariates=["base"])
        for term in ("exposure", "dose:pace")
    )
    columns = ["estimate", "std_error"]
    assert_allclose(in_column.table("sensitivity")[columns], in_formula.table("sensitivity")[columns], rtol=1e-5)
