"""Each genotype's prediction at each site, and the ranking that follows from them."""

import numpy as np

from lmmcli.analyses.account import take
from lmmcli.analyses.context import Context
from lmmcli.analyses.means.family import estimate_means
from lmmcli.analyses.means.slices import MeansOptions, slices
from lmmcli.arrays import Array
from lmmcli.design.names import cell_names
from lmmcli.formula.terms import RandomTerm, Variable, term_label
from lmmcli.tables import Declaration, Table, Tables, repeated

RANKING = Declaration(
    name="ranking",
    title="Ranking by the overall prediction",
    keys=("group", "level"),
    values=("rank", "estimate", "std_error", "stability", "best_rank", "worst_rank"),
    hidden=("group",),
)
SITE_PREDICTIONS = Declaration(
    name="site_predictions",
    title="Predictions at each site",
    keys=("group", "level", "site"),
    values=("estimate", "std_error", "n"),
)


def site_factor(context: Context, term: RandomTerm) -> Variable | None:
    """Return the fixed factor whose levels are the term's columns, if there is one."""
    coding = context.design.coding
    variables = term.effects.variables()
    is_one_factor = len(variables) == 1 and variables[0] in coding.shapes and coding.is_factor(variables[0])
    return variables[0] if is_one_factor and not term.by else None


def rank(context: Context, term: RandomTerm, site: Variable) -> Tables:
    """Return both tables. A prediction is an LS-mean with all the effects that its genotype and site settle."""
    group = term_label(term.group)
    (of_cells,) = slices(context, (*term.group, site), MeansOptions())
    (of_levels,) = slices(context, term.group, MeansOptions())
    at_sites, overall = estimate_means(context, of_cells), estimate_means(context, of_levels)
    levels = cell_names([cell[:-1] for cell in of_cells.means.cells])
    sites = [cell[-1] for cell in of_cells.means.cells]

    grid = np.full((len(of_levels.levels), len(set(sites))), np.nan)
    number_of_level = {level: number for number, level in enumerate(of_levels.levels)}
    rows = np.array([number_of_level[level] for level in levels])
    grid[rows, np.unique(sites, return_inverse=True)[1]] = at_sites.estimate
    ranks_at_sites = _ranks(grid)
    stability = np.std(grid - np.nanmean(grid, axis=0), axis=1, ddof=1)
    ranks = _ranks(overall.estimate[:, None])[:, 0]

    order = np.argsort(ranks, kind="stable")
    cells_in_order = np.argsort(ranks[rows], kind="stable")
    ranking: Table = {
        "level": of_levels.levels,
        "rank": _whole_numbers(ranks),
        "estimate": overall.estimate,
        "std_error": overall.std_error,
        "stability": stability,
        "best_rank": _whole_numbers(ranks_at_sites.min(axis=1)),
        "worst_rank": _whole_numbers(ranks_at_sites.max(axis=1)),
    }
    predictions: Table = {
        "level": levels,
        "site": sites,
        "estimate": at_sites.estimate,
        "std_error": at_sites.std_error,
        "n": of_cells.means.counts,
    }
    return {
        RANKING.name: repeated(len(order), group=group) | take(ranking, order.tolist()),
        SITE_PREDICTIONS.name: repeated(len(levels), group=group) | take(predictions, cells_in_order.tolist()),
    }


def _ranks(values: Array) -> Array:
    """Return the rank within each column: 1 for the highest, the same for ties, and NaN for a missing value."""
    higher = [np.searchsorted(np.sort(-column), -column) for column in values.T]
    return np.where(np.isnan(values), np.nan, 1 + np.transpose(higher))


def _whole_numbers(ranks: Array) -> list[int | None]:
    return [None if np.isnan(rank) else int(rank) for rank in ranks]
