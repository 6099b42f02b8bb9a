"""One table as a titled grid of text, arranged as its declaration and its view say."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from lmmcli.analyses.account import View
from lmmcli.analyses.means.notes import BY_RATIO
from lmmcli.analyses.notices.inflation import INFLATED
from lmmcli.errors import printable
from lmmcli.report.compose.headings import heading, heading_of_limits
from lmmcli.report.compose.style import Style
from lmmcli.report.numbers import column_texts, without_backticks
from lmmcli.report.significance import P_COLUMNS, deciding_p, name_of_deciding_p
from lmmcli.tables import Declaration, Table, as_list, is_null, is_number, length, records

_PLAIN = Style()
_OF_NAMES = ("term", "term2", "group", "response", "response2", "slope", "error_term", "by", "at")  # not of levels
_REMARKS = (INFLATED, BY_RATIO)  # the notes of rows that are not empty
_TITLE = re.compile(r"(.*?)((?: \(|; ).*)?", re.DOTALL)
_PERCENTAGE = re.compile(r"[\d.]+%|\d+ \(\d+%\)")
_BREAK = re.compile(r"[ :](?=.)")
_NARROW = " .,:;()[]|-iljtfI'"
_BROAD = "mwMW%@"


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: Sequence[tuple[str, ...]]  # cells of numbers may hold spaces that align them in a terminal
    numeric: list[bool]  # for each column: it is aligned to the right
    notes: list[str]
    marked: frozenset[int] = frozenset()  # the rows that stand out
    mark_means: str = ""  # such as "p < 0.05"
    links: Mapping[str, str] = {}  # from a cell of the first column to the anchor of its section
    number: int = 0  # in the document, if its tables are numbered

    @property
    def caption(self) -> str:
        return "".join(self.title_parts())

    def title_parts(self) -> tuple[str, str]:
        """Return the number and name of the table, and the particulars that follow it."""
        match = _TITLE.fullmatch(self.title)
        assert match
        return f"Table {self.number}. {match[1]}" if self.number else match[1], match[2] or ""

    def notes_with_mark(self, mark: str) -> list[str]:
        """Return the notes, led by one that explains any marked rows.

        `mark` says how the format shows the rows that stand out.
        """
        if self.marked and self.mark_means:
            return [f"{mark} {self.mark_means}.", *self.notes]
        return self.notes


def grid(view: View, style: Style = _PLAIN, confidence: float | None = None, ddf: str = "") -> TextTable:
    """Return the first rows. Columns without any value are left out, and reasons become notes.

    Without `confidence`, limits have no level in their heading and no row is marked as significant.
    """
    most, labels = style.most, style.labels
    declaration = view.declaration
    table = view.table
    columns = {name: as_list(table[name][:most]) for name in _shown_columns(declaration, table)}
    if "confidence" in columns:  # the analysis has its own, which may differ between its requests
        levels = set(columns["confidence"])
        confidence = columns.pop("confidence")[0] if len(levels) == 1 else None
    notes = []
    if most and length(table) > most:
        notes.append(f"The first {most:,} of {length(table):,} rows. The CSV, JSON and Excel formats have them all.")
    if declaration.note_is_footnote and "note" in columns:  # but a row that is not empty keeps its note beside it
        notes += [
            f"Left empty: {reason}." for reason in dict.fromkeys(columns["note"]) if reason not in (None, *_REMARKS)
        ]
        columns["note"] = [note if note in _REMARKS else None for note in columns["note"]]
    if declaration.footnotes:
        notes += declaration.footnotes(table)
    notes += view.notes

    limits = f"{100 * confidence:g}% limits" if confidence else "limits"
    title = _without_limits(declaration.title).replace("{ddf}", ddf)
    for name, retitle in declaration.in_title.items():
        if len(set(columns.get(name, ()))) == 1:
            title = retitle(title, columns.pop(name)[0])
    pairs = _pairs_of_limits([name for name in columns if name not in view.headings])
    marked, mark_means = _marked_rows(columns, confidence if view.marks_significant else None)
    columns |= {name: [cell and labels(cell) for cell in columns[name]] for name in _OF_NAMES if name in columns}
    if "message" in columns:
        columns["message"] = [cell and style.for_reader(cell) for cell in columns["message"]]
    cells = column_texts(columns, declaration.rounding, style.p_format, view.decimals, style.decimals)
    texts = dict(zip(columns, cells))
    for lower, upper in pairs.items():
        texts[lower] = _intervals(texts[lower], texts.pop(upper))
    texts = {name: column for name, column in texts.items() if any(column)}

    header = [heading_of_limits(name, limits) if name in pairs else heading(name) for name in texts]
    if "ratio_lower" in texts and "p_adjusted" in texts:  # a ratio has only its adjusted limits
        header[list(texts).index("ratio_lower")] = heading_of_limits("lower_adjusted", limits)
    if "t" in texts and "df" in columns and all(map(is_null, columns["df"])):
        header[list(texts).index("t")] = "z"
    header = [
        printable(labels(view.headings[name]) if name in view.headings else usual) for name, usual in zip(texts, header)
    ]
    numeric = [name in pairs or any(map(_is_quantity, columns[name])) for name in texts]
    notes = [printable(without_backticks(note)) for note in map(style.for_reader, notes) if note]
    return TextTable(printable(labels(title)), header, list(zip(*texts.values())), numeric, notes, marked, mark_means)


def _is_quantity(value: Any) -> bool:
    """Return whether it is a number, or a share that is already written as a percentage."""
    return is_number(value) or (isinstance(value, str) and bool(_PERCENTAGE.fullmatch(value)))


def _shown_columns(declaration: Declaration, table: Table) -> list[str]:
    """Return the columns to show, in order.

    The keys come first, though in files some stand further back, and a note comes last.
    """
    keys = [name for name in declaration.keys if name in table]
    leading = [name for name in table if name == "response" or name.startswith("by_")]  # of a table over all results
    cells = [name for name in table if name.startswith("cell_")]
    names = [name for name in dict.fromkeys([*leading, *keys, *cells, *table]) if name not in declaration.hidden]
    return sorted(names, key=lambda name: name == "note")


def _without_limits(title: str) -> str:
    """Return the title without the level of the limits, which the heading of their column gives."""
    return title.replace("; {limits}", "").replace(" ({limits})", "")


def _pairs_of_limits(columns: Sequence[str]) -> dict[str, str]:
    """Return a mapping from each column of lower limits to that of the upper ones."""
    pairs = {name: name.replace("lower", "upper") for name in columns if "lower" in name.split("_")}
    return {lower: upper for lower, upper in pairs.items() if upper in columns}


def _intervals(lowers: Sequence[str], uppers: Sequence[str]) -> list[str]:
    upper_width = max(map(len, uppers), default=0)
    return [
        interval(lower, upper.rjust(upper_width) if lower and upper else upper) for lower, upper in zip(lowers, uppers)
    ]


def interval(lower: str, upper: str) -> str:
    """Return two limits in words. An open one is empty."""
    if lower and upper:
        return f"{lower} to {upper}"
    if lower:
        return f"from {lower}"
    return f"up to {upper}" if upper else ""


def _marked_rows(columns: Mapping[str, list[Any]], confidence: float | None) -> tuple[frozenset[int], str]:
    if "flagged" in columns:
        return frozenset(i for i, flagged in enumerate(columns["flagged"]) if flagged), ""
    if "passed" in columns:
        return frozenset(i for i, passed in enumerate(columns["passed"]) if not passed), ""
    if not confidence:
        return frozenset(), ""
    alpha = 1 - confidence
    tests = {name: values for name, values in columns.items() if name in P_COLUMNS and not all(map(is_null, values))}
    deciding = [deciding_p(row)[1] for row in records(dict(tests))]
    rows = frozenset(i for i, p in enumerate(deciding) if p is not None and p < alpha)
    return rows, f"{name_of_deciding_p(tests)} < {alpha:.4g}"


def room_after(cell: str) -> int:
    """Return the spaces that end a number, for the stars that others in its column have."""
    return len(cell) - len(cell.rstrip(" "))


def text_width(text: str) -> int:
    """Return the width in a terminal's columns: an accent takes none, and a Chinese character two."""
    if text.isascii():
        return len(text)
    spacing = [character for character in text if not unicodedata.combining(character)]
    return sum(2 if unicodedata.east_asian_width(character) in ("W", "F") else 1 for character in spacing)


def printed_width(text: str) -> float:
    """Return the rough width in ems of a bold font whose characters differ in width."""
    width = 0.0
    for character in text:
        if character in _NARROW:
            width += 0.33
        elif character in _BROAD or unicodedata.east_asian_width(character) in ("W", "F"):
            width += 1.0
        else:
            width += 0.75 if character.isupper() else 0.58
    return width


def column_widths(grid: TextTable, measure: Callable[[str], float]) -> list[float]:
    """Return the width that each column needs if a heading may take two lines."""
    return [max(map(measure, [*heading_lines(name), *cells])) for name, *cells in zip(grid.header, *grid.rows)]


def heading_lines(name: str) -> tuple[str, str]:
    """Return the heading, broken at the space or colon that makes it narrowest.

    Without any, the first line is empty.
    """
    breaks = [0, *(match.end() for match in _BREAK.finditer(name))]
    splits = [(name[:i].rstrip(), name[i:]) for i in breaks]
    return min(splits, key=lambda lines: max(map(text_width, lines)))


def pieces(grid: TextTable, widths: Sequence[float], room: float) -> list[list[int]]:
    """Return the columns of each piece of a grid that is too wide.

    All pieces start with the columns that name the rows.
    """
    if sum(widths) <= room:
        return [list(range(len(widths)))]
    n_keys = grid.numeric.index(True) if True in grid.numeric else 1
    keys = list(range(n_keys))
    room_for_values = max(room - sum(widths[:n_keys]), room / 3)  # very long names must not make a piece of each column
    found: list[list[int]] = [[]]
    for column in range(n_keys, len(widths)):
        if found[-1] and sum(widths[i] for i in found[-1]) + widths[column] > room_for_values:
            found.append([])
        found[-1].append(column)
    return [keys + columns for columns in found]


def with_columns(grid: TextTable, columns: Sequence[int]) -> TextTable:
    return grid._replace(
        header=[grid.header[i] for i in columns],
        rows=[tuple(row[i] for i in columns) for row in grid.rows],
        numeric=[grid.numeric[i] for i in columns],
    )
