"""Slips in a spec or a file that change the answer. Each is refused or warned of, and its cure works."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcli

from helpers import DATA, codes, messages, run, trial

STACK = {"columns": "v1..v4", "names_to": "visit", "values_to": "y"}


@pytest.fixture
def wide(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(20, 4)) + rng.normal(size=(20, 1)), columns=["v1", "v2", "v3", "v4"])
    data = data.assign(arm=["A", "B"] * 10, block=np.repeat(list("abcdefghij"), 2))
    data.to_csv(tmp_path / "wide.csv", index=False)
    return data, str(tmp_path / "wide.csv")


def stacked(path, formula, stack=STACK, **keys):
    return lmmcli.fit({"path": path, "stack": stack}, formula, **keys)


def test_numbered_wide_rows_give_the_t_test_of_their_means(wide):
    data, path = wide
    assert codes(stacked(path, "y ~ arm + visit")) == ["stacked_as_independent"]
    results = stacked(path, "y ~ arm + visit + (1 | subject)", STACK | {"rows_to": "subject"})
    means = data.filter(like="v").mean(axis=1)
    assert_allclose(results.table("anova").p[0], stats.ttest_ind(means[::2], means[1::2]).pvalue, rtol=1e-6)
    assert not codes(results)


@pytest.mark.parametrize(
    ("formula", "keys"),
    [
        ("y ~ arm * block", {}),
        ("y ~ id + visit", {}),
        ("y ~ arm", {"by": "visit"}),
        ("y ~ arm", {"residual": {"structure": "cs", "subject": "id"}}),
        ("y ~ arm", {"standard_errors": "cr2", "cluster": "id"}),
    ],
)
def test_stacked_values_that_are_linked_or_apart_are_not_warned_of(wide, formula, keys):
    assert not codes(stacked(wide[1], formula, STACK | {"rows_to": "id"}, **keys))


@pytest.mark.parametrize("name", ["arm", "y"])
def test_rows_to_needs_a_name_of_its_own(wide, name):
    with pytest.raises(lmmcli.LmmError, match=f"'{name}'"):
        stacked(wide[1], "y ~ visit", STACK | {"rows_to": name})


def test_init_gives_a_replicated_treatment_its_interaction_with_the_subject(cli):
    assert (
        "(1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:factor(Picture))" in cli("init", DATA / "tvbo.csv").out
    )
    assert "Subject:" not in cli("init", DATA / "ergostool.csv").out


def harvests():
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(2011, 2019), 6)
    return pd.DataFrame(
        {"year": year, "y": 0.3 * (year - 2011) + rng.normal(size=8)[year - 2011] + rng.normal(size=48)}
    )


@pytest.mark.parametrize(
    ("formula", "residual"),
    [("y ~ year + (1 | year)", {}), ("y ~ year", {"by": "year"}), ("y ~ year", {"variance": {"levels": "year"}})],
)
def test_a_trend_that_a_group_turns_into_a_factor_is_warned_of(formula, residual):
    assert "read_as_factor" in codes(run(harvests(), formula, residual=residual))
    assert "read_as_factor" not in codes(run(harvests(), formula, residual=residual, factors=["year"]))


@pytest.mark.parametrize(
    ("formula", "residual", "twin", "of_twin"),
    [
        ("I(year) + (1 | year)", {}, "year + (1 | g)", {}),
        ("poly(year, 2)", {"by": "year"}, "poly(year, 2)", {"by": "g"}),
        ("year", {"by": "factor(year)"}, "year", {"by": "g"}),
        ("year", {"variance": {"levels": "factor(year)"}}, "year", {"variance": {"levels": "g"}}),
        ("year", {"structure": "cs", "subject": "factor(year)"}, "year", {"structure": "cs", "subject": "g"}),
    ],
)
def test_a_trend_beside_its_own_groups_is_that_beside_a_copy_of_them(formula, residual, twin, of_twin):
    data = harvests().assign(g=lambda data: data.year)
    analyses = {"lsmeans": {"terms": "1", "slope": "year"}, "predict": {"at": {"year": [2012, 2030]}}}
    found = run(data, f"y ~ {formula}", analyses | {"diagnostics": True}, residual=residual)
    expected = run(data, f"y ~ {twin}", analyses, residual=of_twin)
    assert not codes(found)
    for table in ("coefficients", "lsmeans", "predictions"):
        assert_allclose(*(results.table(table)[["estimate", "std_error"]] for results in (found, expected)), rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "is_warned_of"),
    [
        ("x + twin", True),
        ("log(x) + z + log(twin)", True),
        ("x + z + total", True),
        ("x + I(x^2) + twin", True),
        ("x + z", False),
        ("x * z + I(x^2) + I(x^3)", False),
        ("x + z + square + cube + product", False),
        ("x + double", False),
    ],
)
def test_covariates_that_hide_each_other_are_warned_of_but_not_their_powers(terms, is_warned_of):
    x, z, noise, y = np.random.default_rng(0).normal([[100], [50], [0], [0]], 1, size=(4, 60))
    data = pd.DataFrame({"x": x, "z": z, "y": y, "twin": x + noise / 50, "total": x + z + noise / 50, "double": 2 * x})
    data = data.assign(square=x**2, cube=x**3, product=x * z)
    assert ("collinear" in codes(run(data, f"y ~ {terms}"))) == is_warned_of


MONTHS = ["May", "June", "July", "August"]


@pytest.mark.parametrize("structure", ["ar1", "toep"])
def test_the_times_of_a_random_term_must_be_levels_in_a_known_order_and_even_steps(structure):
    data = trial(3, 30).assign(month=lambda data: np.array(MONTHS)[data.time.rank(method="dense").astype(int) - 1])
    data["step"] = data.month.map(MONTHS.index)

    def warnings(time, **keys):
        return codes(run(data, f"y ~ {structure}({time} | id, hom = TRUE)", **keys))

    for numbers in ("0 + step", "step"):
        with pytest.raises(lmmcli.LmmError, match=r"0 \+ factor\(step\)"):
            warnings(numbers)
    assert "unordered_times" in warnings("0 + month")
    assert "uneven_times" in warnings("0 + factor(time)")
    for sound in (warnings("0 + factor(step)"), warnings("0 + month", factors={"month": {"levels": MONTHS}})):
        assert not {"unordered_times", "uneven_times"} & set(sound)


@pytest.mark.parametrize(
    ("pedigree", "words"),
    [
        ("id,sire,dam\n00012,0,0\n00013,12,0\n", "If it is '00012'"),
        ("id,sire,dam\nNL 012,0,0\nNL 013,NL12,0\n", "If it is 'NL 012'"),
        ("id,sire,dam\n100000,0,0\n100001,1e+05,0\n", "If it is '100000'"),
        ("id,birth_year,p1\n12,2001,0\n13,2003,12\n", "'birth_year'"),
        ("id,a,b,c\n12,2001,0,0\n13,2003,12,0\n", "'a'"),
        ("id,a,b,c\n12,M,0,0\n13,F,12,0\n", "'a'"),
        ("id,farm,sire,dam\n12,X,0,0\n13,X,12,0\n", "'farm'"),
    ],
)
def test_a_pedigree_whose_parents_are_not_what_they_seem_is_refused(tmp_path, pedigree, words):
    (tmp_path / "p.csv").write_text(pedigree)
    with pytest.raises(lmmcli.LmmError, match=words):
        run(trial(0), "y ~ (1 | gr(id, cov = A))", relationships={"A": {"pedigree": str(tmp_path / "p.csv")}})


@pytest.mark.parametrize("name", [".imp", "_Imputation_", "imputation"])
def test_imputed_copies_need_pool(name):
    copies = pd.concat([trial(0).assign(**{name: number}) for number in (1, 2, 3)])
    assert codes(run(copies, "y ~ x")) == ["unpooled_copies"]
    for keys in ({"pool": name}, {"by": name}, {"filter": f"`{name}` == 1"}):
        assert not codes(run(copies, "y ~ x", **keys))


@pytest.mark.parametrize(("code", "label"), [(8, "Don't know"), (99, "Keine Angabe")])
@pytest.mark.parametrize("formula", ["score ~ x", "x ~ log(score)"])
def test_a_code_for_no_answer_is_not_taken_for_a_number_in_silence(tmp_path, code, label, formula):
    data = pd.DataFrame({"score": [1, 2, 3, 4, 5, 6, 7, code] * 3, "x": np.sin(np.arange(24))})
    path = str(tmp_path / "survey.sav")
    pyreadstat.write_sav(data, path, variable_value_labels={"score": {1: "Not at all", 7: "Very", code: label}})
    assert f"{code} ('{label}')" in messages(lmmcli.fit(path, formula))
    assert f"`filter: score != {code}`" in messages(lmmcli.fit(path, formula))
    cured = lmmcli.fit(path, formula, filter=f"score != {code}")
    assert (codes(cured), cured.table("fit").n_obs[0]) == ([], 21)


@pytest.mark.parametrize(("code", "label"), [(0, "No teeth missing"), (99, "99 or older")])
def test_a_label_on_a_real_value_is_no_slip(tmp_path, code, label):
    data = pd.DataFrame({"score": [1, 2, 3, 4, 5, 6, 7, code] * 3, "x": np.sin(np.arange(24))})
    pyreadstat.write_sav(data, str(tmp_path / "survey.sav"), variable_value_labels={"score": {code: label}})
    assert "suspicious_level" not in codes(lmmcli.fit(str(tmp_path / "survey.sav"), "score ~ x"))


@pytest.mark.parametrize("later", ["grandsire", "dam_age", "damage"])
def test_a_later_column_that_only_sounds_like_a_parent_is_no_slip(tmp_path, later):
    rows = "".join(f"{i},{i // 3},0,1\n" for i in range(1, 15))
    (tmp_path / "p.csv").write_text(f"animal,P1,P2,{later}\n{rows}")
    data = trial(0).eval("id = id + 1")
    results = run(data, "y ~ (1 | gr(id, cov = A))", relationships={"A": {"pedigree": str(tmp_path / "p.csv")}})
    assert list(results.table("status").status) == ["ok"]


def test_a_group_of_wide_rows_does_not_link_the_values_of_one():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(12, 3)), columns=["v1", "v2", "v3"]).assign(cage=list("abcd") * 3)
    stack = {"columns": ["v1..v3"], "names_to": "visit", "values_to": "y"}
    spec = {"formula": "y ~ visit + (1 | cage)", "data": {"stack": stack}}
    assert "stacked_as_independent" in codes(lmmcli.run(spec, wide))
    with pytest.raises(lmmcli.LmmError, match="numbers the rows of all copies"):
        lmmcli.run({**spec, "data": {"stack": stack | {"rows_to": "id"}}, "pool": "cage"}, wide)


def test_a_random_slope_that_is_also_a_group_is_not_made_a_factor_in_silence():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"year": np.tile(np.arange(6), 20), "id": np.arange(120) // 12, "y": rng.normal(size=120)})
    assert "read_as_factor" in codes(run(data, "y ~ (year || id) + (1 | year)", coding="sum"))
