"""The functions and constants of formulas. The answers in from_r/functions.json are those of R's lm() and predict()."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lmmcli.errors import LmmError

from helpers import ROOT, run, trial

FROM_R = ROOT / "tests" / "from_r"
ANSWERS = json.loads((FROM_R / "functions.json").read_text())


@pytest.mark.parametrize("answer", ANSWERS, ids=lambda answer: answer["formula"])
def test_coefficients_and_means_within_and_beyond_the_data_are_those_of_r(answer):
    data = pd.read_csv(FROM_R / "factorial.csv")
    data = data.assign(y=data.y.mask(data.index < 15), tied=data.w.clip(3.5, 7))
    analyses = {"lsmeans": {"terms": ["1"], "at": answer["at"]}} if "at" in answer else {}
    results = run(data, answer["formula"], analyses)
    assert_allclose(results.table("coefficients").estimate, answer["coefficients"], rtol=1e-8)
    if analyses:
        assert_allclose(results.table("lsmeans").estimate, answer["means"], rtol=1e-8)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("ns(x, df = 0)", "whole number from 1"),
        ("bs(x, df = 2)", "at least 3 columns"),
        ("ns(x, df = 3, knots = 1)", "not both"),
        ("ns(x, knots = 50)", "strictly between"),
        ("ns(x, knots = w)", "list of up to"),
        ("ns(x, degree = 2)", "takes a column and the constants df, knots"),
        ("ns(x, df = 2, df = 3)", "given twice"),
        ("ns(x, Boundary.knots = 1)", "two different numbers"),
        ("ns(x, 2, Boundary.knots = c(50, 60))", "no value between"),
        ("ns(rare, 3)", "all its knots at 0"),
        ("bs(0 * x)", "a column that varies"),
        ("ns(arm, 2)", "arm"),
        ("log(ns(x, 2))", "a term of its own"),
        ("splines::ns(x, 2)", "need no package"),
        ("as.factor(x + 1)", "the name of a column"),
        ("logit(rare)", "infinite or undefined at rare = 0"),
        ("asin(w)", "infinite or undefined"),
        ("pi", "no column 'pi'"),
    ],
)
def test_a_call_that_has_no_meaning_is_refused(term, words):
    data = trial(1).assign(rare=lambda d: 1 * (d.index > 40))
    with pytest.raises(LmmError, match=re.escape(words)):
        run(data, f"y ~ {term}")


def test_as_factor_is_factor_under_another_name():
    def means(function):
        formula = f"y ~ {function}(time) + x + (1 | {function}(id))"
        return run(trial(1), formula, {"lsmeans": {"terms": ["time"]}}).table("lsmeans")

    assert set(means("as.factor").term) == {"as.factor(time)"}
    assert_allclose(means("as.factor").estimate, means("factor").estimate)


def test_a_column_named_pi_hides_the_constant():
    data = trial(1)

    def slope(term, **columns):
        return run(data.assign(**columns), f"y ~ {term}").table("coefficients").estimate[1]

    def least_squares(x):
        return pytest.approx(np.polyfit(x, data.y, 1)[0])

    assert slope("I(pi * x)") == least_squares(np.pi * data.x)
    assert slope("I(pi * x)", pi=data.w) == least_squares(data.w * data.x)
    assert slope("pi", pi=data.w) == least_squares(data.w)
    assert slope("sin(pi * x)", pi=data.w) == least_squares(np.sin(data.w * data.x))
    assert slope("I(pi * x)", PI=data.w) == least_squares(data.w * data.x)
    assert slope("sin(pi * x)", PI=data.w) == least_squares(np.sin(np.pi * data.x))


def test_pi_is_known_wherever_a_spec_has_a_formula_or_a_filter():
    data = trial(1, 30).assign(wave=lambda d: np.sin(np.pi * d.x))

    def tables(wave, limit):
        analyses = {
            "step": {"keep": [wave, f"(0 + {wave} | id)"]},
            "compare": {"models": {"larger": f"~ arm * {wave} + (0 + {wave} | id)"}},
        }
        results = run(data, f"y ~ {wave} + (0 + {wave} | id)", analyses, filter=f"x < {limit}")
        return [*results.table("coefficients").estimate, *results.table("compare").aic, len(results.table("variables"))]

    assert_allclose(tables("sin(pi * x)", "pi/2"), tables("wave", np.pi / 2))
