"""The LS-means of several results side by side: results down, levels across, with any letters."""

from collections.abc import Iterator
from typing import Any

from lmmcli.analyses.means.lsmeans.tables import LSMEANS
from lmmcli.batch.results import Result, Results
from lmmcli.errors import printable
from lmmcli.report.compose.grid import TextTable
from lmmcli.report.numbers import column_texts
from lmmcli.tables import records

_Row = dict[str, Any]
_Line = dict[str, _Row]  # the means of one term in one slice of one result, by level
_Lines = dict[tuple[str, str], _Line]  # by the result's title and the slice
_MOST_LEVELS = 24  # more would not be read across a page
_MOST_LINES = 200


def means_grids(results: Results) -> Iterator[TextTable]:
    """Yield a table of LS-means for each single factor, and for each other term that has letters."""
    by_term: dict[str, _Lines] = {}
    for result in results.results:
        for (term, within), line in _lines(result).items():
            by_term.setdefault(term, {})[result.title, within] = line
    for term, lines in by_term.items():
        fullest_first = sorted(lines.values(), key=len, reverse=True)  # a result may lack a level
        levels = list(dict.fromkeys(level for line in fullest_first for level in line))
        has_letters = any(row.get("letters") for line in lines.values() for row in line.values())
        if (has_letters or ":" not in term) and len(levels) <= _MOST_LEVELS and 1 < len(lines) <= _MOST_LINES:
            yield _grid(term, levels, lines, has_letters)


def _lines(result: Result) -> dict[tuple[str, str], _Line]:
    """Return the result's LS-means by term and slice.

    Where two requests give the same means, the first with letters is taken.
    """
    lines: dict[tuple[str, str], _Line] = {}
    rows = [row for row in records(result.tables.get(LSMEANS.name, {})) if row["level"] and not row["slope"]]
    for row in rows:
        line = lines.setdefault((row["term"], ", ".join(filter(None, [row["by"], row["at"], row.get("category")]))), {})
        earlier = line.get(row["level"])
        if earlier is None or (row.get("letters") and not earlier.get("letters")):
            line[row["level"]] = row
    return lines


def _grid(term: str, levels: list[str], lines: _Lines, has_letters: bool) -> TextTable:
    width = max(len(row.get("letters") or "") for line in lines.values() for row in line.values())
    has_slices = any(within for _, within in lines)
    keys = ["Response", "Within"] if has_slices else ["Response"]
    rows = []
    for (title, within), line in lines.items():
        cells = _cells(line, width)
        names = [title, within] if has_slices else [title]
        rows.append((*map(printable, names), *(cells.get(level, "") for level in levels)))
    notes = ["Within a row, means that share a letter do not differ."] if has_letters else []
    notes.append("Each result's section has the limits of its means, and says how they were made.")
    header = [*keys, *map(printable, levels)]
    return TextTable(printable(f"LS-means of {term}"), header, rows, [False] * len(keys) + [True] * len(levels), notes)


def _cells(line: _Line, width: int) -> dict[str, str]:
    """Return each mean to the precision of the line's standard errors, and then its letters, padded to `width`."""
    columns = {name: [row[name] for row in line.values()] for name in ("estimate", "std_error")}
    means, _ = column_texts(columns, LSMEANS.rounding)
    cells = {}
    for (level, row), mean in zip(line.items(), means):
        cells[level] = f"{mean} {row.get('letters') or '':{width}}" if mean and width else mean
    return cells
