"""One comparison over the results, such as the treatment difference in each subgroup: a table and a forest plot."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lmmcli.analyses.account import Run, View
from lmmcli.analyses.dropout.account import NAMES_OF_ASSUMPTIONS
from lmmcli.analyses.dropout.options import SENSITIVITY
from lmmcli.analyses.means.wording import name_of_ratio
from lmmcli.batch.results import Results
from lmmcli.errors import printable
from lmmcli.plots import Panel, Plot, Series
from lmmcli.report.compose.comparisons import Comparison, comparisons_of
from lmmcli.report.compose.facts import fit_of
from lmmcli.report.compose.grid import TextTable, grid, interval
from lmmcli.report.compose.overview.exhibit import Exhibit, result_heading, result_names
from lmmcli.report.compose.style import Style
from lmmcli.tables import Declaration, records

_MOST = 6  # comparisons. Of more, only those in the last slice are shown, or else none


def main_comparisons(results: Results, style: Style) -> dict[str, dict[int, Comparison]]:
    """Return each by its name and the position of its result: the named contrasts, or else the differences."""
    found = [comparisons_of(result, results.spec.confidence, style) for result in results.results]
    kind = 0 if any(contrasts for contrasts, _ in found) else 1
    by_name: dict[str, dict[int, Comparison]] = {}
    for position, of_result in enumerate(found):
        for comparison in of_result[kind]:
            by_name.setdefault(comparison.name, {}).setdefault(position, comparison)
    if len(by_name) > _MOST:
        last = max((of_result[kind] for of_result in found), key=len)[-1].within
        by_name = {name: some for name, some in by_name.items() if next(iter(some.values())).within == last}
    return by_name if len(by_name) <= _MOST else {}


def of_comparisons(results: Results, style: Style) -> Iterator[Exhibit]:
    names = result_names(results, style)
    for name, by_result in main_comparisons(results, style).items():
        first = next(iter(by_result.values()))
        quantity = name_of_ratio(Run(results.spec, {}, {})) if first.is_ratio else "Difference"
        title = printable(f"{first.subject}{style.labels(first.within and f' at {first.within}')}, in each result")
        limits = f"{100 * first.confidence:g}% limits"
        is_adjusted = any(
            (one.row.get("n_tests") or 1) > 1 and one.row["adjust"] != "none" for one in by_result.values()
        )
        notes = ["Limits and p are adjusted within each result."] if is_adjusted else []
        if results.spec.by:
            notes.append(
                "The groups were fitted apart. A small p in one and a large p in another do not show that they differ."
            )
        rows = []
        for position, one in by_result.items():
            p = "" if one.p is None else style.p_format(one.p)
            n_rows = f"{fit_of(results.results[position])['n_obs']:,}"
            rows.append((names[position], n_rows, one.texts[0], interval(*one.texts[1:]), p))
        header = [
            result_heading(results),
            "Rows",
            quantity,
            limits,
            "p across results" if "p_across" in first.row else "p",
        ]
        marked = frozenset(i for i, one in enumerate(by_result.values()) if one.is_significant)
        table = TextTable(
            title, header, rows, [False, True, True, True, True], notes, marked, f"p < {1 - first.confidence:.4g}"
        )

        series = Series("intervals", np.arange(len(rows)), *np.transpose([one.values for one in by_result.values()]))
        panel = Panel(None, [series], [row[0] for row in rows], guides=(1 if first.is_ratio else 0,))
        caption = f"With {'adjusted ' * is_adjusted}{limits}."
        plot = Plot("forest", name, title, "", quantity, [panel], caption, sideways=True, logarithmic=first.is_ratio)
        yield Exhibit("means", [table], plot)


def of_sensitivity(results: Results, style: Style) -> Iterator[Exhibit]:
    """Yield a table of the differences at the last time, under each assumption."""
    options: Any = results.spec.chosen_analyses().get("sensitivity", ())
    rows = []
    for name, result in zip(result_names(results, style), results.results):
        found = records(result.tables.get(SENSITIVITY.name, {}))
        at_end = [row for row in found if row["time"] == found[-1]["time"] and row["delta"] == options.first_delta]
        rows += [row | {"result": name, "assume": NAMES_OF_ASSUMPTIONS[row["assume"]]} for row in at_end]
    if rows:
        columns = ("result", "assume", "time", "contrast", "estimate", "std_error", "lower", "upper", "p")
        declaration = Declaration(name=SENSITIVITY.name, title="Sensitivity to dropout, in each result", values=columns)
        headings = {"result": result_heading(results), "assume": "Assumption", "estimate": "Difference"}
        notes = [f"Delta is {options.first_delta:g}."] if options.first_delta else []
        view = View(declaration, {name: [row[name] for row in rows] for name in columns}, notes, headings=headings)
        yield Exhibit("dropout", [grid(view, style, options.confidence or results.spec.confidence)])
