"""The formats of data files. A file's first bytes tell its format, and not its name."""

import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import NamedTuple

from msgspec import structs

from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers.packed import archived_files, decompress, extract, open_archive
from lmmcli.dataset.sheet import Sheet
from lmmcli.errors import DataError, LmmError, SpecError

FORMAT_KEYS = (
    "delimiter",
    "encoding",
    "skip",
    "row_names",
    "sheet",
    "query",
)  # the options that only some formats take
_WRAPPINGS = 3  # such as a gzipped file in a zip file; an archive may also hold itself
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
SQLITE = b"SQLite format 3\0"
_SAS_MAGIC = rb"\0{12}\xc2\xea\x81"


class Format(NamedTuple):
    name: str
    reader: str  # a function in this folder, which is imported only if a file needs it
    keys: tuple[str, ...] = ()

    def read(self, raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
        module, function = self.reader.split(".")
        return getattr(import_module(f"{__package__}.{module}"), function)(raw, options, wanted)


_TEXT = Format("text", "delimited.read_delimited", ("delimiter", "encoding", "skip", "row_names"))
_XLSX = Format("xlsx", "workbook.read_xlsx", ("sheet", "skip"))
_ODS = Format("ods", "workbook.read_ods", ("sheet", "skip"))

# Each of these tables is keyed by a pattern for the start of the file.
_FORMATS = {
    rb"\xd0\xcf\x11\xe0": Format("xls", "workbook.read_xls", ("sheet", "skip")),
    rb"PAR1\x15": Format("Parquet", "parquet.read_parquet"),
    rb"HEADER RECORD\*{7}LIB": Format("SAS transport", "transport.read_transport", ("encoding", "sheet")),
    _SAS_MAGIC + rb"\x60": Format("SAS", "packages.read_sas", ("encoding",)),
    rb"\$FL[23]": Format("SPSS", "packages.read_spss", ("encoding",)),
    rb".{40}ASCII SPSS PORT FILE": Format("SPSS portable", "packages.read_spss_portable"),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": Format("Stata", "packages.read_stata", ("encoding",)),
    # After any byte order mark: a list of objects or of lists, or an object. UTF-16 has zeros between these.
    rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*(\[[\s\0]*[{\[\]]|\{[\s\0]*")': Format("JSON", "records.read_json"),
}
_COMPRESSED = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY&SY": "bzip2", rb"\xfd7zXZ\0": "xz"}

_FROM_R = "In R, save the table with write.csv() or arrow::write_parquet()."
_AS_CSV = "Save the table as CSV."
_UNPACK = "Unpack it first."
_NOT_READ = {
    rb"RD[ABX][23]\n": ("an R workspace (.RData or .rda)", _FROM_R),
    rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n(\d{6}\r?\n){2}": ("an R object (.rds)", _FROM_R),
    rb"\*\*COMPRESSED\*\*|LIB CONTROL": (
        "a SAS CPORT file",
        "Restore it with PROC CIMPORT, and use the sas7bdat file.",
    ),
    _SAS_MAGIC + rb"\x63": ("a SAS catalog of formats", "Use the sas7bdat file."),
    rb"ARROW1\0|FEA1\0": ("a Feather or Arrow file", "Save the table as Parquet or CSV."),
    rb"\x89HDF|MATLAB \d\.\d MAT": ("an HDF5 or MATLAB file", _AS_CSV),
    SQLITE: ("a packed or piped SQLite database", "Give the path of the database itself."),
    rb"\x80[\2-\5][\x95c}\]]": ("a Python pickle", _AS_CSV),
    rb"%PDF-": ("a PDF document", _AS_CSV),
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)\b": ("an HTML or XML page", _AS_CSV),
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": ("a zstd, 7z, rar or tar archive", _UNPACK),
}


def read_content(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    """Read a table from a file's bytes, unpacking them if need be.

    `wanted` holds the case-folded names that the spec mentions, which tell the table and its header.
    """
    wrappings: list[str] = []
    for _ in range(_WRAPPINGS + 1):
        if kind := next((kind for start, kind in _COMPRESSED.items() if _starts_with(start, raw)), None):
            raw = decompress(raw, kind)
        elif found := _format_of(raw):
            require_applicable(options, found.name, found.keys)
            with refusing_damage(found.name):
                sheet = found.read(raw, options, wanted)
            return sheet._replace(notes=[*wrappings, *sheet.notes])
        else:
            archive = open_archive(raw)
            files = archived_files(archive)
            sheet_names_a_file = len(files) > 1 or options.sheet in files
            raw, name = extract(archive, options.sheet if sheet_names_a_file else None)
            if sheet_names_a_file:
                options = structs.replace(options, sheet=None)
            wrappings.append(f"holding {name}")
    raise DataError("This file is packed several times over. Unpack it first.")


def _starts_with(pattern: bytes, raw: bytes) -> bool:
    return re.match(pattern, raw, re.DOTALL) is not None


def _format_of(raw: bytes) -> Format | None:
    """Return the format of these bytes, or None for a zip file that is no workbook."""
    if raw.startswith(_ZIP):
        return _format_of_archive(raw)
    for start, found in _FORMATS.items():
        if _starts_with(start, raw):
            return found
    for start, (name, cure) in _NOT_READ.items():
        if _starts_with(start, raw):
            raise DataError(f"This is {name}, which lmmcli does not read. {cure}")
    return _TEXT


def _format_of_archive(raw: bytes) -> Format | None:
    archive = open_archive(raw)
    names = {name.replace("\\", "/").casefold() for name in archive.namelist()}
    if "xl/workbook.xml" in names or any(re.fullmatch(r".*/worksheets/[^/]*\.xml", name) for name in names):
        return _XLSX
    if names & {"content.xml", "encrypted-package"}:
        return _ODS
    if "xl/workbook.bin" in names:
        raise DataError("This is a binary Excel workbook (.xlsb), which lmmcli does not read. Save it as xlsx or CSV.")
    if names & {"[content_types].xml", "index/document.iwa"}:
        raise DataError(f"This is a document of Word, PowerPoint or Numbers, which lmmcli does not read. {_AS_CSV}")
    return None


def require_applicable(options: FileOptions, format_name: str, keys: Collection[str]) -> None:
    for key in FORMAT_KEYS:
        if getattr(options, key) is not None and key not in keys:
            raise SpecError(f"`{key}` does not apply to a {format_name} file. Remove it.", key)


@contextmanager
def refusing_damage(format_name: str) -> Iterator[None]:
    """Turn a library's exception inside the block into an error about a damaged file.

    Each library has exceptions of its own for that. In a text file, one would be a fault of ours, and is left as it is.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (LmmError, MemoryError):
        raise
    except BaseException as error:
        is_rust_panic = type(error).__name__ == "PanicException"
        if format_name == _TEXT.name or not (isinstance(error, Exception) or is_rust_panic):
            raise
        raise DataError(
            f"This {format_name} file cannot be read ({error}). It may be cut short. Copy it again, or export a CSV."
        ) from None
