"""The spec's `data` and `factors` keys."""

from typing import Annotated, Literal

from msgspec import Meta

from lmmcli import limits
from lmmcli.errors import SpecError, located
from lmmcli.formula.definitions import parse_definition
from lmmcli.options import Options

MISSING = ("", "NA", "NaN", ".", "#N/A")
_DELIMITER_WORDS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "spaces": " "}


class StackOptions(Options, frozen=True, kw_only=True):
    """Turn wide columns into one long column of values and one of their names. `rows_to` numbers the wide rows."""

    columns: tuple[str, ...]
    values_to: str
    names_to: str | None = None
    rows_to: str | None = None


class FileOptions(Options, frozen=True, kw_only=True):
    """Whatever about a file's format should not be left to detection."""

    path: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = MISSING
    skip: Annotated[int, Meta(ge=0)] | None = None
    sheet: str | None = None
    dates: Literal["dmy", "mdy"] | None = None
    row_names: bool | None = None
    query: str | None = None

    def __post_init__(self) -> None:
        if self.query is not None and self.sheet is not None:
            raise SpecError("`sheet` names a table of a database, and `query` selects rows. Give one of them.", "query")
        if self.encoding is not None:
            try:
                b"a".decode(self.encoding, errors="ignore")
            except (LookupError, ValueError):
                message = f"There is no encoding '{self.encoding}'. Try utf-8, utf-16 or cp1252."
                raise SpecError(message, "encoding") from None
        separator = self.separator()
        if separator is None:
            return
        if not separator.isascii():
            raise SpecError("The delimiter must be an ASCII character.", "delimiter")
        if len(separator) != 1 or separator in '"\n\r':
            raise SpecError("The delimiter is one character, or comma, semicolon, tab or spaces.", "delimiter")

    def separator(self) -> str | None:
        """Return the delimiter as a character."""
        return _DELIMITER_WORDS.get(self.delimiter or "", self.delimiter)


class JoinOptions(FileOptions, frozen=True, kw_only=True):
    """A second table, whose columns are added to the rows that match it in the columns `on`."""

    path: str
    on: tuple[str, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.on:
            raise SpecError("Name the column that the two tables share.", "on")
        if self.dates:  # the dates of both tables are compared and ordered together
            raise SpecError("Give `dates` under `data`, where it holds for both tables.", "dates")


class DataOptions(FileOptions, frozen=True, kw_only=True):
    """The data files, whatever about their format should not be left to detection, and how to prepare them."""

    path: str | tuple[str, ...] | None = None  # type: ignore[assignment]  # only here may it be several
    stack: tuple[StackOptions, ...] = ()
    impute: dict[str, tuple[str, ...]] = {}
    transpose: str | None = None
    join: tuple[JoinOptions, ...] = ()
    files_to: str | None = None
    rename: dict[str, str] = {}
    compute: dict[str, str] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.files_to and self.transpose:
            raise SpecError("After `transpose`, a row comes from no single file. Remove one of the two.", "files_to")
        if len(self.compute) > limits.COMPUTED_COLUMNS:
            raise SpecError(f"The limit is {limits.COMPUTED_COLUMNS:,} computed columns.", "compute")
        for name, source in self.compute.items():
            with located("compute", name):
                parse_definition(source)

    @property
    def paths(self) -> tuple[str, ...]:
        """The paths and globs."""
        return (self.path,) if isinstance(self.path, str) else self.path or ()


class FactorOptions(Options, frozen=True, kw_only=True):
    """The order of a factor's levels, its reference level, and levels to rename or merge first."""

    reference: str | None = None
    levels: tuple[str, ...] = ()
    recode: dict[str, str | None] = {}

    def __post_init__(self) -> None:
        if len(set(self.levels)) < len(self.levels):
            raise SpecError("A level is listed twice. List each once.", "levels")
