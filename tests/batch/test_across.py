"""p_across. The expected values are scipy's Benjamini-Hochberg adjustment, or Bonferroni's closed form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lmmcli

from helpers import codes, messages, run

rng = np.random.default_rng(4)
GENES = pd.DataFrame(rng.normal(size=(32, 3)), columns=["a", "b", "c"]).assign(
    gene=np.repeat(["g1", "g2", "g3", "g4"], 8), arm=["x", "y"] * 16
)
GENES.loc[GENES.arm == "y", ["a", "b", "c"]] += 1.5


def adjusted(responses, **across):
    return run(GENES, "~ arm", responses=responses, by="gene", across=across)


@pytest.mark.parametrize(
    ("responses", "over", "pool"),
    [
        ("a", None, "response"),
        ("a..c", None, "by_gene"),
        ("a..c", "responses", "by_gene"),
        ("a..c", "groups", "response"),
        ("a..c", "all", "term"),
        ("a", "all", "term"),
    ],
)
def test_over_says_which_results_form_a_family(responses, over, pool):
    results = adjusted(responses, over=over)
    anova = results.table("anova")
    assert_allclose(anova.p_across, anova.groupby(pool).p.transform(stats.false_discovery_control))
    assert (anova.p_across > anova.p).any() and not codes(results)
    assert_allclose(results.table("summary").p_across, anova.p_across)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"responses": "a", "across": {}}, "Add `responses` or `by`"),
        ({"responses": "a", "by": "gene", "across": {"over": "responses"}}, "write `over: groups`"),
        ({"responses": "a..c", "across": {"over": "groups"}}, "write `over: responses`"),
    ],
)
def test_with_nothing_to_adjust_over_every_result_says_so(keys, cure):
    results = run(GENES, "~ arm", **keys)
    anova = results.table("anova")
    assert_allclose(anova.p_across, anova.p)
    assert codes(results) == ["option_ignored"] * len(anova) and cure in messages(results)


def test_a_test_that_only_one_group_has_is_not_passed_off_as_adjusted():
    data = GENES.assign(arm=GENES.arm.mask(GENES.index < 2, "z"))
    results = run(data, "a ~ arm", by="gene", across={"adjust": "bonferroni"})
    coefficients = results.table("coefficients")
    sizes = coefficients.term.map({"(Intercept)": 4, "arm[y]": 4, "arm[z]": 1})
    assert_allclose(coefficients.p_across, np.minimum(sizes * coefficients.p, 1))
    (warning,) = results.table("warnings").query("code == 'option_ignored'").itertuples()
    assert warning.by_gene == "g1" and "1 test in coefficients" in warning.message


def test_failed_results_do_not_count_and_a_lone_survivor_says_so():
    results = run(GENES.assign(b=1), "~ arm", responses="a..b", across={"adjust": "bonferroni"})
    assert_allclose(results.table("anova").p_across, results.table("anova").p)
    assert codes(results) == ["option_ignored"] and "or failed" in messages(results)


def test_over_groups_counts_the_tests_that_step_removed():
    data = GENES.assign(a=GENES.a - 1.5 * (GENES.arm == "y") + 4 * ((GENES.arm == "y") & (GENES.gene == "g1")))
    anova = run(data, "a ~ arm", {"step": True}, by="gene", across={"adjust": "bonferroni"}).table("anova")
    assert 0 < len(anova) < 4
    assert_allclose(anova.p_across, 4 * anova.p)


def test_a_rule_on_p_across_needs_across_before_anything_is_read():
    with pytest.raises(lmmcli.LmmError, match="only `across` adds"):
        lmmcli.run({"data": "none.csv", "formula": "y ~ x", "checks": {"table": "anova", "expect": "p_across < 1"}})
