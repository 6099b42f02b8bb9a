"""Each analysis's place in a report, and its account. One without an account shows its tables as they are."""

from collections.abc import Callable
from typing import Any, NamedTuple

from lmmcli.analyses.account import Account, Part, Run, view
from lmmcli.analyses.accounts import means, others, tests
from lmmcli.analyses.registry import ANALYSES
from lmmcli.analyses.variances.scaling import SCALING
from lmmcli.report.compose.keys import with_named_keys


class Entry(NamedTuple):
    part: Part = "further"
    account: Callable[[Run, Any], Account] | None = None


ACCOUNTS = {
    "step": Entry("selection", tests.step),
    "compare": Entry("selection", tests.compare),
    "anova": Entry("tests", tests.anova),
    "ranova": Entry("tests", tests.ranova),
    "variance_f": Entry("tests", tests.variance_f),
    "scaling": Entry("tests", others.scaling),
    "power": Entry("tests", others.power),
    "lsmeans": Entry("means", means.lsmeans),
    "differences": Entry("means", means.differences),
    "contrasts": Entry("means", means.contrasts),
    "derived": Entry("variances", others.derived),
    "predict": Entry("means", others.predict),
    "heritability": Entry("variances", others.heritability),
    "confint": Entry("variances", others.confint),
    "random_effects": Entry("variances", others.random_effects),
    "simulate": Entry("further", others.simulate),
    "diagnostics": Entry("checks", others.diagnostics),
    "residuals": Entry("details"),
    "matrices": Entry("details"),
}
MAIN_CHECKS = ("residual_fitted", "residual_qq")  # the plots of checks that each of several results gets
IN_OVERVIEW = (SCALING,)  # tables with an F for each term, which several results show side by side as they do `anova`


def part_of(analysis: str) -> Part:
    return ACCOUNTS.get(analysis, Entry()).part


def account_of(analysis: str, run: Run, options: Any) -> Account:
    """Each of the analysis's tables is among the views, and each view has its part."""
    entry = ACCOUNTS.get(analysis, Entry())
    methods, views = entry.account(run, options) if entry.account else Account([], [])
    shown = {view.declaration.name for view in views}
    views += [view(run, table) for table in ANALYSES[analysis].tables if table.name not in shown]
    return Account(methods, [with_named_keys(run, view)._replace(part=view.part or entry.part) for view in views])
