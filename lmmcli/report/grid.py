"""One table as a titled grid of text, arranged as its declaration says."""

from typing import NamedTuple

from lmmcli.errors import printable
from lmmcli.report.numbers import column_texts
from lmmcli.tables import Declaration, Table, as_list, is_null, is_number, length


class Grid(NamedTuple):
    name: str  # of its table
    title: str
    header: list[str]
    rows: list[tuple[str, ...]]
    numeric: list[bool]  # for each column: it is aligned to the right
    notes: list[str]


def grid(declaration: Declaration, table: Table, most: int | None = None, **title_fields: str) -> Grid:
    """The first `most` rows. Columns without any value are left out, and reasons become notes."""
    names = list(table)
    for key in declaration.keys:  # those that stand further back in the files join the others
        if key in declaration.values and key in names:
            names.remove(key)
            names.insert(names.index(declaration.keys[declaration.keys.index(key) - 1]) + 1, key)
    columns = {name: as_list(table[name][:most]) for name in names if name not in declaration.hidden}
    notes = []
    if most and length(table) > most:
        notes.append(f"The first {most:,} of {length(table):,} rows. The CSV and JSON formats have them all.")
    if declaration.note_is_footnote:
        reasons = dict.fromkeys(columns.pop("note", ()))
        notes += [f"Left empty: {reason}." for reason in reasons if reason]
    if declaration.footnotes:
        notes += [printable(note) for note in declaration.footnotes(table)]
    title = declaration.title.format(**title_fields)
    for name, retitle in declaration.in_title.items():
        if len(set(columns.get(name, ()))) == 1:
            title = retitle(title, columns.pop(name)[0])
    columns = {name: column for name, column in columns.items() if not all(map(is_null, column))}
    header = [printable(name) for name in columns]
    rows = list(zip(*column_texts(columns, declaration.rounding)))
    numeric = [any(map(is_number, column)) for column in columns.values()]
    return Grid(declaration.name, title, header, rows, numeric, notes)
