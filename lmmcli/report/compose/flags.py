"""The diagnostic checks that were flagged among several results, for the overview and for standard error."""

from typing import NamedTuple

import numpy as np

from lmmcli.analyses.account import View
from lmmcli.analyses.checks.diagnostics import DIAGNOSTICS
from lmmcli.batch.results import Results
from lmmcli.errors import listing
from lmmcli.report.compose.grid import TextTable, grid
from lmmcli.report.compose.style import Style
from lmmcli.tables import Declaration

_MOST_ROWS = 20  # of the overview's table
_MOST_LINES = 5  # on standard error
# A slip in the data sets off other checks too, and these are the ones that say where it is.
_LOCATING = ("outliers", "outlying_subjects")

_FLAGGED = Declaration(
    name="flagged", title="Flagged checks", keys=("response",), values=("checks", "p", "message"), rounding="value"
)


class Flagged(NamedTuple):
    """One result that has flagged checks."""

    title: str
    checks: str
    p: float  # the smallest
    message: str  # of its most telling check


def flagged_results(results: Results) -> list[Flagged]:
    """Return the results that have a flagged check, from the smallest p up."""
    found = []
    for result in results.results:
        table = result.tables.get(DIAGNOSTICS.name)
        if not table or not any(table["flagged"]):
            continue
        rows = np.flatnonzero(table["flagged"]).tolist()
        telling = min(rows, key=lambda row: (table["check"][row] not in _LOCATING, table["p"][row]))
        checks = listing(dict.fromkeys(table["check"][row].replace("_", " ") for row in rows))
        smallest_p = float(min(table["p"][row] for row in rows))
        found.append(Flagged(result.title, checks, smallest_p, table["message"][telling]))
    return sorted(found, key=lambda flagged: flagged.p)


def _alpha(results: Results) -> float:
    alpha: float = results.spec.chosen_analyses()["diagnostics"].alpha
    return alpha


def flags_grids(results: Results, style: Style) -> list[TextTable]:
    """Return the overview's table of them, or nothing if no check was flagged."""
    flagged = flagged_results(results)
    if not flagged:
        return []
    note = (
        f"{len(flagged):,} of {len(results.results):,} results have a check with p < {_alpha(results):g}. "
        f"By chance, each check flags up to {100 * _alpha(results):g}% of sound results."
    )
    if len(flagged) > _MOST_ROWS:
        note += f" These are the {_MOST_ROWS} with the smallest p."
    headings = {"checks": "Checks", "p": "Smallest p", "message": "Finding"}
    return [grid(View(_FLAGGED, _FLAGGED.from_rows(flagged[:_MOST_ROWS]), [note], headings=headings), style)]


def flags_lines(results: Results, is_screen: bool) -> list[str]:
    """Return a line for each of the worst. Any screen has flags by chance, so there Bonferroni's bound must be met."""
    flagged = flagged_results(results)
    if flagged and is_screen:
        n_checks = sum(len(result.tables.get(DIAGNOSTICS.name, {}).get("p", ())) for result in results.results)
        flagged = [one for one in flagged if one.p * n_checks < _alpha(results)]
    lines = [f"{one.title}: {one.checks}. {one.message}" for one in flagged[:_MOST_LINES]]
    if len(flagged) > _MOST_LINES:
        others = listing(one.title for one in flagged[_MOST_LINES:])
        lines.append(f"{others} too; --table {DIAGNOSTICS.name} has every check.")
    return lines
