"""Each assessor's performance, from that assessor's own scores. No fitted model enters."""

import math
from typing import Any

import numpy as np
from scipy import special

from lmmcli.analyses.account import Account, Run, view
from lmmcli.analyses.analysis import Analysis
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.points import number_of
from lmmcli.analyses.requests import ColumnUse, names_constant
from lmmcli.arrays import Array
from lmmcli.design.random.effects import group_labels, grouping
from lmmcli.errors import SpecError
from lmmcli.formula.terms import Variable
from lmmcli.options import Options
from lmmcli.tables import F_TEST, Declaration, Tables

PANEL = Declaration(
    name="panel",
    title="Performance of each assessor",
    keys=("assessor",),
    values=(*F_TEST, "repeatability", "agreement", "offset", "note"),
    adjusted_across=False,
    plots=("panel",),
)
PANEL_MEANS = Declaration(
    name="panel_means",
    title="Each assessor's product means, beside those of the others",
    keys=("assessor", "product"),
    values=("n", "mean", "others"),
)

_FEWEST_FOR_CORRELATION = 3  # products. With two, it is 1 or -1 whatever the scores
_ROUNDING = 1e-20  # of the sum of squares of all scores about their mean


class PanelOptions(Options, frozen=True, kw_only=True):
    """Discrimination, repeatability, agreement and offset. `product` is a column, or several that make up a product."""

    assessor: str
    product: tuple[str, ...]

    def __post_init__(self) -> None:
        if not self.product_columns or self.assessor in self.product_columns:
            raise SpecError("Name the column of the products, which is not that of the assessors.", "product")

    @property
    def product_columns(self) -> list[str]:
        return [name.strip() for term in self.product for name in term.split(":")]


def columns(options: PanelOptions) -> list[ColumnUse]:
    products = [ColumnUse(name, ("product",), is_group=True) for name in options.product_columns]
    return [ColumnUse(options.assessor, ("assessor",), is_group=True), *products]


def validate(outline: Outline, options: PanelOptions) -> None:
    for key, names in (("assessor", [options.assessor]), ("product", options.product_columns)):
        if all(names_constant(outline, name) for name in names):
            raise SpecError(f"`by` leaves one {key} in each result, and so no panel. Remove it there.", key)


def run(context: Context, options: PanelOptions) -> Tables:
    terms = (Variable.named(options.assessor),), tuple(map(Variable.named, options.product_columns))
    (assessor, n_assessors), (product, n_products) = (grouping(context.frame, term) for term in terms)
    assessors, products = (group_labels(context.frame, term) for term in terms)
    y = _scores(context)

    def sums(values: Array | None) -> Array:
        return np.bincount(assessor * n_products + product, values, n_assessors * n_products).reshape(n_assessors, -1)

    counts = sums(None)
    means = sums(y) / counts  # NaN where an assessor lacks a product
    is_rated = counts > 0
    others = (np.nansum(means, axis=0) - np.nan_to_num(means)) / (is_rated.sum(axis=0) - is_rated)
    others[is_rated.sum(axis=0) == is_rated] = np.nan
    within = np.bincount(assessor, (y - means[assessor, product]) ** 2)
    negligible = _ROUNDING * len(y) * y.var()
    rows = []
    for i, name in enumerate(assessors):
        *test, repeatability, note = _one_way(counts[i, is_rated[i]], means[i, is_rated[i]], within[i], negligible)
        rows.append((name, *test, repeatability, *_against_others(means[i], others[i], negligible), note))
    cells = [
        (assessors[i], products[j], int(counts[i, j]), float(means[i, j]), float(others[i, j]))
        for i, j in np.argwhere(is_rated)
    ]
    return {PANEL.name: PANEL.from_rows(rows), PANEL_MEANS.name: PANEL_MEANS.from_rows(cells)}


def _scores(context: Context) -> Array:
    """Return the response as numbers. Categories that are words count by their rank."""
    outcomes = context.designs.outcomes
    numbers = np.array([number_of(category) for category in outcomes.categories])
    if len(numbers) and not np.isnan(numbers).any():
        return numbers[context.observed.astype(np.intp)]
    return context.observed / outcomes.trials


def _one_way(counts: Array, means: Array, within: float, negligible: float) -> tuple[Any, ...]:
    """Return F, both df, p, the residual SD and a note."""
    num_df, den_df = len(counts) - 1, int(counts.sum()) - len(counts)
    if not den_df:
        return np.nan, None, None, np.nan, np.nan, "no test without replicates"
    between = float(counts @ (means - np.average(means, weights=counts)) ** 2)
    sd = math.sqrt(within / den_df) if within > negligible else 0.0
    if not num_df:
        return np.nan, None, den_df, np.nan, sd, "no test with a single product"
    if not sd:
        note = "no test where all replicates agree" if between > negligible else "no test where all scores are the same"
        return np.nan, num_df, den_df, np.nan, sd, note
    f = between / num_df / sd**2
    return f, num_df, den_df, float(special.fdtrc(num_df, den_df, f)), sd, None


def _against_others(own: Array, others: Array, negligible: float) -> tuple[float, float]:
    """Return the correlation and the mean difference, over the products that both have."""
    is_shared = np.isfinite(own) & np.isfinite(others)
    if not is_shared.any():
        return np.nan, np.nan
    own, others = own[is_shared], others[is_shared]
    has_spread = len(own) >= _FEWEST_FOR_CORRELATION and min(own.var(), others.var()) > negligible
    return float(np.corrcoef(own, others)[0, 1]) if has_spread else np.nan, float((own - others).mean())


def account(run: Run, options: PanelOptions) -> Account:
    sentence = (
        f"Each level of {options.assessor} was judged on its own scores: F is the one-way test of the products, and "
        "repeatability its residual SD; agreement is the correlation of its product means with the mean of the "
        "others', and offset their mean difference."
    )
    views = [view(run, PANEL, sentence)._replace(is_in_overview=True), view(run, PANEL_MEANS)._replace(table={})]
    return Account([sentence], views)


ANALYSIS = Analysis(
    options=PanelOptions,
    run=run,
    tables=(PANEL, PANEL_MEANS),
    validate=validate,
    columns=columns,
    part="assessors",
    account=account,
)
