"""Read a table or a query of an SQLite database, which is opened read-only."""

import hashlib
import sqlite3
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import Any

from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers.records import require_few_values, sheet_of_columns
from lmmcli.dataset.sheet import Sheet, matches, named_table
from lmmcli.errors import DataError, SpecError, listing

_READING = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE)
_ROWS_AT_A_TIME = 10_000
_TABLES = r"SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite\_%' ESCAPE '\'"


def read_database(path: Path, options: FileOptions, wanted: Collection[str]) -> tuple[Sheet, str]:
    """Return the rows and their digest. That of the file would miss the rows that are still in its write-ahead log."""
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as connection:
        if options.query is None:
            table, note = _table(connection, options.sheet, wanted)
            names, rows = _rows(connection.execute(f"SELECT * FROM {_quoted(table)}"))
        else:
            note = "SQLite, by a query"
            names, rows = _selected(connection, options.query)
    digest = hashlib.sha256(ascii(names).encode())
    for row in rows:
        digest.update(ascii(row).encode())
    sheet = sheet_of_columns(names, list(zip(*rows)), range(1, len(rows) + 1), note)
    return sheet._replace(unit="row"), digest.hexdigest()


def _quoted(table: str) -> str:
    """Return the name, which is the database's own and not the spec's, as an identifier."""
    return '"' + table.replace('"', '""') + '"'


def _table(connection: sqlite3.Connection, given: str | None, wanted: Collection[str]) -> tuple[str, str]:
    """Return the table that `sheet` names, or else the first with most of the spec's columns, and a note on it."""
    tables = [name for (name,) in connection.execute(_TABLES)]
    if not tables:
        raise DataError("This database has no table. Check the program that wrote it.")

    def n_wanted(table: str) -> int:
        return matches(
            [name for (name,) in connection.execute("SELECT name FROM pragma_table_info(?)", [table])], wanted
        )

    table = max(tables, key=n_wanted) if given is None else tables[named_table(given, tables, "table")]
    others = [f"'{other}'" for other in tables if other != table]
    return table, f"SQLite, table '{table}'" + (f"; not used: {listing(others)}" if others else "")


def _selected(connection: sqlite3.Connection, query: str) -> tuple[list[str], list[tuple[Any, ...]]]:
    connection.set_authorizer(lambda action, *_: sqlite3.SQLITE_OK if action in _READING else sqlite3.SQLITE_DENY)
    only_select = "The query must be one SELECT, since lmmcli only reads a database."
    try:
        cursor = connection.execute(query)
        if cursor.description is None:
            raise SpecError(only_select, "query")
        return _rows(cursor)
    except (sqlite3.Error, ValueError) as error:
        is_forbidden = "authoriz" in str(error) or isinstance(error, sqlite3.ProgrammingError)
        raise SpecError(
            f"{only_select if is_forbidden else 'Correct the query.'} SQLite says: {error}", "query"
        ) from None


def _rows(cursor: sqlite3.Cursor) -> tuple[list[str], list[tuple[Any, ...]]]:
    names = [name for name, *_ in cursor.description]
    rows: list[tuple[Any, ...]] = []
    while some := cursor.fetchmany(_ROWS_AT_A_TIME):
        rows += some
        require_few_values(len(rows) * len(names))
    return names, rows
