"""The formula and expression language. Expected terms are those of R's terms() and lme4's findbars()."""

import re

import numpy as np
import pandas as pd
import pytest

from lmmcli.errors import SpecError
from lmmcli.formula.terms import Response, parse_formula

from helpers import ROOT, run, trial

FROM_R = ROOT / "tests" / "from_r"


@pytest.mark.parametrize(
    ("written", "expanded"),
    [
        ("a * b * c", "a + b + c + a:b + a:c + b:c + a:b:c"),
        ("(a + b + c)^2 - a:c", "a + b + c + a:b + b:c"),
        ("b:a + a", "a + b:a"),
        ("a / b / c", "a + a:b + a:b:c"),
        ("(a + b) / c", "a + b + a:b:c"),
        ("a + b %in% a", "a + a:b"),
        ("-1 + a", "0 + a"),
        ("a - 1 + 1", "a"),
        ("(a - 1) * x", "0 + a + x + a:x"),
        ("(0 + a + b)^2", "0 + a + b + a:b"),
        ("a / (x - 1)", "0 + a + a:x"),
        ("((a - 1) * x | g)", "1 + (0 + a + x + a:x | g)"),
        ("-a * b + c", "c"),
        ("a:a + a", "a"),
        ("poly(x,2) + I(x^2+1) + log(`dry mass`)", "poly(x, 2) + I(x^2 + 1) + log(`dry mass`)"),
        ("(1 | a/b)", "1 + (1 | a) + (1 | a:b)"),
        ("x + (1 + x | g) + (x - 1 | h)", "x + (x | g) + (0 + x | h)"),
        ("diag(x | g) + offset(w)", "1 + offset(w) + (x || g)"),
        ("(x | gr(g, by = v))", "1 + (x | gr(g, by = v))"),
    ],
)
def test_expansion(written, expanded):
    formula = parse_formula(f"y ~ {written}")[1]
    assert formula.code() == expanded
    assert parse_formula(f"~ {expanded}")[1].random == formula.random


def generated_formulas():
    """Each formula of from_r/formulas.tsv that is not refused for a reason that the manual gives, with its row."""
    refusals = "adds nothing|a number is no term|has no effects"
    for row in pd.read_csv(FROM_R / "formulas.tsv", sep="\t").itertuples():
        try:
            yield parse_formula(f"y ~ {row.formula}")[1], row
        except SpecError as error:
            assert re.search(refusals, str(error)), row.formula


def test_generated_formulas_have_the_terms_that_r_and_lme4_give_them():
    formulas = list(generated_formulas())
    assert len(formulas) > 240
    for formula, row in formulas:
        random = [term._replace(group=sorted(term.group, key=lambda v: v.code)).code() for term in formula.random]
        assert " + ".join([formula.fixed.code(), *sorted(random)]) == row.model, row.formula


def test_generated_formulas_span_every_cell_of_every_term():
    """That is the span of R's model.matrix() too, unless R's changes with the reference levels."""
    data = pd.read_csv(FROM_R / "factorial.csv")
    interactions = [(formula, row) for formula, row in generated_formulas() if ":" in row.model and row.rss > 1]
    assert sum(not np.isnan(row.cells) for _, row in interactions) > 3
    for formula, row in interactions:
        results = run(data, f"y ~ {formula.fixed.code()}", {"anova": False}, method="ml", coding="sum")
        expected = row.rss if np.isnan(row.cells) else row.cells
        assert results.table("variance").estimate[0] * len(data) == pytest.approx(expected, rel=1e-7), row.formula


def test_a_response_is_the_left_side_as_written_with_its_dot_filled_in():
    assert Response.of(parse_formula("log(.+1) ~ x")[0], "dry mass")[:2] == ("log(dry mass+1)", "log(`dry mass`+1)")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x +", "is missing here"),
        ("y ~ (1 | g", "never closed"),
        ("y ~ x + 1 | g", "in parentheses"),
        ("y x", "operator is missing"),
        ("y + x", "has no '~'"),
        ("y ~ x^2", "Write I(x^2)"),
        ("y ~ a + 1/x", "write I(1/x)"),
        ("y ~ lg(x)", "Did you mean 'log'"),
        ("y ~ __import__('os')", "must name a column"),
        ("y ~ a * (1 | g)", "only be added"),
        ("y ~ .", "Name the columns"),
        ("y ~ x + offset(2)", "must name a column"),
        ("y ~ log(x, 2)", "takes one argument"),
        ("y ~ 2x", "backticks"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nested more than"),
        ("y ~ " + "*".join(f"x{i}" for i in range(40)), "more than 2,000 terms"),
        ("y ~ (" + "+".join(f"x{i}" for i in range(900)) + ")^900", "more than 2,000 terms"),
    ],
)
def test_errors_name_the_cause(formula, words):
    with pytest.raises(SpecError, match=re.escape(words)):
        parse_formula(formula)


def test_an_error_marks_its_token():
    with pytest.raises(SpecError) as error:
        parse_formula("y ~ a + foo(b)")
    assert str(error.value).splitlines()[1:] == ["    y ~ a + foo(b)", "            ^^^^^^"]


@pytest.mark.parametrize(
    ("ours", "pandas"),
    [
        ('time >= 1 and f != "p"', 'time >= 1 and f != "p"'),
        ("not (x > 1 or arm == 'A')", "x <= 1 and arm != 'A'"),
        ("0 < x <= 2", "0 < x <= 2"),
        ('f in ["p", "q"] & rater not in [1, 2]', 'f in ["p", "q"] and rater not in [1, 2]'),
        ('f %in% c("p") | -x^2 > -1', 'f == "p" or x ** 2 < 1'),
        ("abs(x - 1) * 2 < sqrt(w)", "abs(x - 1) * 2 < sqrt(w)"),
        ("!is.na(x)", "x == x"),
        ("x == null or x > 1", "not x <= 1"),
    ],
)
def test_filters_keep_the_rows_that_pandas_keeps(ours, pandas):
    data = trial(1).assign(x=lambda d: d.x.mask(d.index < 4))
    found = run(data, "y ~ 1", {"residuals": True}, filter=ours).table("residuals").row - 1
    assert np.array_equal(found, data.query(pandas).index)


@pytest.mark.parametrize(
    ("condition", "flags"),
    [
        ('flag == ""', [""]),
        ('"" == flag', [""]),
        ('flag != ""', ["LOCF", "ok"]),
        ('not flag == ""', ["LOCF", "ok"]),
        ('flag in ["", "ok"]', ["", "ok"]),
        ('flag not in ["", "ok"]', ["LOCF"]),
        ('flag == "" or flag != "LOCF"', ["", "ok"]),
        ('flag != "LOCF"', ["ok"]),
        ('dose == ""', [""]),
        ('dose in ["", 2]', ["", "ok"]),
    ],
)
def test_only_the_empty_text_matches_a_blank_cell(condition, flags, tmp_path):
    data = trial(1)
    data["flag"] = np.resize(["", "LOCF", "ok"], len(data))
    data["dose"] = data.flag.map({"LOCF": 1, "ok": 2})
    data.to_csv(tmp_path / "flags.csv", index=False)
    kept = run(tmp_path / "flags.csv", "y ~ 1", {"residuals": True}, filter=condition).table("residuals").row - 1
    assert np.array_equal(kept, data.index[data.flag.isin(flags)])


def test_a_condition_in_a_formula_is_a_factor():
    data = trial(2)
    expected = run(data.assign(late=np.where(data.time > 1, "TRUE", "FALSE")), "y ~ late").table("coefficients")
    pd.testing.assert_series_equal(run(data, "y ~ I(time > 1)").table("coefficients").estimate, expected.estimate)
