"""The LS-means of several results side by side: results down, levels across, with any letters."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from lmmcli.analyses.means.lsmeans.tables import LSMEANS
from lmmcli.analyses.means.scales import SCALE_WORDS
from lmmcli.batch.results import Result, Results
from lmmcli.errors import printable
from lmmcli.report.compose.grid import TextTable
from lmmcli.report.compose.overview.exhibit import Exhibit
from lmmcli.report.compose.style import Style
from lmmcli.report.numbers import column_texts
from lmmcli.tables import is_null, records

_Row = dict[str, Any]
_Line = dict[str, _Row]  # the means of one term in one slice of one result, by level
_Lines = dict[tuple[str, str], _Line]  # by the result's title and the slice
_MOST_LEVELS = 24  # more would not be read across a page
_MOST_LINES = 200
_BACK = ("back_estimate", "back_lower", "back_upper")


class _Means(NamedTuple):
    term: str
    scale: str  # that of the request, or "back" if they were transformed back


def of_means(results: Results, style: Style) -> Iterator[Exhibit]:
    """Yield a table of LS-means for each single factor, and for each other term that has letters."""
    by_term: dict[_Means, _Lines] = {}
    for result in results.results:
        for (means, within), line in _lines(result).items():
            by_term.setdefault(means, {})[style.labels.of_result(result), style.labels(within)] = line
    for means, lines in by_term.items():
        fullest_first = sorted(lines.values(), key=len, reverse=True)  # a result may lack a level
        levels = list(dict.fromkeys(level for line in fullest_first for level in line))
        has_letters = any(row.get("letters") for line in lines.values() for row in line.values())
        if (has_letters or ":" not in means.term) and len(levels) <= _MOST_LEVELS and 1 < len(lines) <= _MOST_LINES:
            title = style.labels(_title(means, results.spec.distribution.link))
            table = _grid(title, levels, lines, has_letters, style)
            if results.spec.report.details:
                table.notes.append("Each result's section has the limits of its means, and says how they were made.")
            yield Exhibit("means", [table])


def _lines(result: Result) -> dict[tuple[_Means, str], _Line]:
    """Return the result's LS-means by term, scale and slice.

    Where two requests give the same means, the first with letters is taken.
    """
    lines: dict[tuple[_Means, str], _Line] = {}
    rows = [row for row in records(result.tables.get(LSMEANS.name, {})) if row["level"] and not row["slope"]]
    back_transformed = {(row["term"], row.get("scale")) for row in rows if not is_null(row.get("back_estimate"))}
    for row in rows:
        scale = row.get("scale") or "link"
        if (row["term"], row.get("scale")) in back_transformed:
            scale, row = "back", _back_transformed(row)
        category = row.get("category") and f"category {row['category']}"
        within = ", ".join(filter(None, [row["by"], row["at"], category]))
        line = lines.setdefault((_Means(row["term"], scale), within), {})
        earlier = line.get(row["level"])
        if earlier is None or (row.get("letters") and not earlier.get("letters")):
            line[row["level"]] = row
    return lines


def _back_transformed(row: _Row) -> _Row:
    """Return the row on the scale of the data. Its standard error only sets the decimals."""
    estimate, lower, upper = (math.nan if is_null(row[name]) else row[name] for name in _BACK)
    return row | {"estimate": estimate, "std_error": abs(upper - lower) / 4}


def _title(means: _Means, link: str) -> str:
    scales = {
        "link": "" if link == "identity" else f", on the {link} scale",
        "back": ", transformed back",
        **{scale: f", {words}" for scale, words in SCALE_WORDS.items()},
    }
    return f"LS-means of {means.term}{scales[means.scale]}"


def _grid(title: str, levels: list[str], lines: _Lines, has_letters: bool, style: Style) -> TextTable:
    width = max(len(row.get("letters") or "") for line in lines.values() for row in line.values())
    has_slices = any(within for _, within in lines)
    keys = ["Response", "Within"] if has_slices else ["Response"]
    rows = []
    for (result, within), line in lines.items():
        cells = _cells(line, width, style)
        names = [result, within] if has_slices else [result]
        rows.append((*map(printable, names), *(cells.get(level, "") for level in levels)))
    notes = ["Within a row, means that share a letter do not differ significantly."] if has_letters else []
    header = [*keys, *map(printable, levels)]
    return TextTable(printable(title), header, rows, [False] * len(keys) + [True] * len(levels), notes)


def _cells(line: _Line, width: int, style: Style) -> dict[str, str]:
    """Return each mean to the precision of the line's standard errors, and then its letters, padded to `width`."""
    columns = {name: [row[name] for row in line.values()] for name in ("estimate", "std_error")}
    means, _ = column_texts(columns, LSMEANS.rounding, of_estimates=style.decimals)
    cells = {}
    for (level, row), mean in zip(line.items(), means):
        cells[level] = f"{mean} {row.get('letters') or '':{width}}" if mean and width else mean
    return cells
