"""What the overview has, in its order."""

from itertools import zip_longest
from typing import NamedTuple

from lmmcli.analyses.plots.registry import OVER_RESULTS
from lmmcli.batch.results import Results
from lmmcli.plots import Plot
from lmmcli.report.compose.flags import flags_grids
from lmmcli.report.compose.overview.assessors import of_assessors
from lmmcli.report.compose.overview.comparisons import of_comparisons, of_sensitivity
from lmmcli.report.compose.overview.exhibit import Exhibit
from lmmcli.report.compose.overview.means import of_means
from lmmcli.report.compose.overview.products import of_map, of_profiles
from lmmcli.report.compose.overview.screen import screen_tables
from lmmcli.report.compose.overview.shares import of_correlations, of_variances
from lmmcli.report.compose.overview.tests import of_fixed_terms, of_random_terms
from lmmcli.report.compose.overview.volcanoes import volcanoes
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.compose.style import Labels, Style

_DETAILED_OF_SCREEN = 10
_OF_FEW_RESULTS = (
    of_comparisons,
    of_sensitivity,
    of_means,
    of_fixed_terms,
    of_map,
    of_profiles,
    of_random_terms,
    of_assessors,
    of_variances,
    of_correlations,
)


class Overview(NamedTuple):
    exhibits: list[Exhibit]
    detailed: list[int]  # the positions of the results that get a section
    note: str = ""


def overview(results: Results, style: Style) -> Overview:
    flags = [Exhibit("checks", [table]) for table in flags_grids(results, style)]
    everyone = list(range(len(results.results)))
    if not is_screen(len(everyone)):
        exhibits = [exhibit for make in _OF_FEW_RESULTS for exhibit in make(results, style)]
        return Overview(exhibits + flags, everyone if results.spec.report.details else [])

    tables, rankings = screen_tables(results, style)
    exhibits = [Exhibit("tests", tables[:1]), *(Exhibit("tests", plot=plot) for plot in volcanoes(results))]
    exhibits += [Exhibit("tests", tables[1:]), *flags]
    exhibits += [exhibit for make in (of_map, of_variances, of_correlations) for exhibit in make(results, style)]
    if not results.spec.report.details:
        return Overview(exhibits, [])
    in_turn = [i for rank in zip_longest(*rankings) for i in rank if i is not None]
    detailed = list(dict.fromkeys(in_turn or everyone))[:_DETAILED_OF_SCREEN]
    which = f"the {len(detailed)} leading" if in_turn else f"the first {len(detailed)}"
    note = (
        f"Details follow for {which} of {len(everyone):,} results. For any one with its plots, use --response; "
        "for all, --table anova or the CSV, JSON and Excel formats."
    )
    return Overview(exhibits, detailed, note)


def overview_plots(results: Results) -> list[Plot]:
    """Return its plots, less those that the spec could have chosen and did not."""
    if len(results.results) == 1:
        return []
    style = Style(decimals=results.spec.report.decimals, labels=Labels(results.labels))
    which = getattr(results.spec.output.plot_options(), "which", None) or OVER_RESULTS
    plots = [exhibit.plot for exhibit in overview(results, style).exhibits if exhibit.plot]
    return [plot for plot in plots if plot.name in which or plot.name not in OVER_RESULTS]
