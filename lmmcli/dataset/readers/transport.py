"""Read SAS transport files of versions 5 and 8.

The layout is that of SAS's technical paper TS-140, as ReadStat reads it. A file is a series of 80-byte records:

    LIBRARY header, 2 records
    for each member:  MEMBER header, DSCRPTR header, 2 records with its name
                      NAMESTR header, then 140 bytes for each variable
                      in version 8, perhaps a LABELV8 or LABELV9 header with long labels and formats
                      OBS header, then the rows, end to end, with blanks to fill the last record

Nothing says how many rows there are, except in some files of version 8. So the end of a member must be looked for.
"""

import math
import re
import struct
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.levels import distinct
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.readers.calendars import SAS, cells_in_format
from lmmcli.dataset.readers.encodings import decode_field, guess_encoding
from lmmcli.dataset.readers.values import cells_of_values
from lmmcli.dataset.sheet import HEAD, Sheet, matches, named_table
from lmmcli.errors import DataError, Notice, listing

_RECORD = 80
_HEADER = b"HEADER RECORD*******"
_MEMBER_START = re.compile(rb"HEADER RECORD\*{7}(MEMBER  |MEMBV8  |LIBRARY |LIBV8   )HEADER RECORD!{7}")

# Where things stand within the records of a member.
_NAMESTR_SIZE = slice(74, 78)  # in the MEMBER header: 140, or 136 from VAX/VMS
_MEMBER_NAME = slice(8, 16)
_LONG_MEMBER_NAME = slice(8, 40)
_N_VARIABLES = slice(52, 58)  # in the NAMESTR header
_N_ROWS = slice(48, 63)  # in the OBS header of version 8

# A variable's type, width, short name, label, format and, in version 8, long name.
_NAMESTR = struct.Struct(">h2xh2x8s40s8s24x32s")
_TEXT_TYPE = 2
_MISSING_TAGS = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)  # the first byte, with zeros after it


class _Variable(NamedTuple):
    name: bytes
    is_text: bool
    start: int  # within a row
    width: int
    display_format: str
    label: bytes


class _Member(NamedTuple):
    name: str
    variables: list[_Variable]
    body: memoryview
    stated_rows: int  # 0 if the file does not say


def read_transport(raw: bytes, options: FileOptions, wanted: Collection[str]) -> Sheet:
    if len(raw) % _RECORD:
        raise _cut_short()
    members = _members(raw)
    titles = [member.name for member in members]
    if options.sheet is None:
        member = max(members, key=lambda member: matches(_names(member, options.encoding), wanted))
    else:
        member = members[named_table(options.sheet, titles, "member")]
    rows = _rows(member)
    encoding = options.encoding
    notices: list[Notice] = []
    if encoding is None:
        encoding, notices = guess_encoding(_text_sample(member, rows), wanted)
    names = _names(member, encoding)
    note = "SAS transport"
    if len(members) > 1:
        note += f", member '{member.name}' of {listing(titles)}"
    cells = _MemberCells(rows, member.variables, names, encoding)
    labels = {
        name: variable.label.strip(b" \0").decode(encoding or "utf-8", "replace")  # one may be cut within a character
        for name, variable in zip(names, member.variables)
    }
    return Sheet(names, cells, np.arange(1, len(rows) + 1), [], [note], notices, labels=labels)


def _cut_short() -> DataError:
    return DataError("This SAS transport file is cut short or damaged. Copy it again, in binary mode.")


def _names(member: _Member, encoding: str | None) -> list[str]:
    return [decode_field(variable.name, encoding) for variable in member.variables]


def _members(raw: bytes) -> list[_Member]:
    """Split the file into its members.

    A library header ends a member too, since files are sometimes joined end to end.
    """
    headers = [found for found in _MEMBER_START.finditer(raw) if found.start() % _RECORD == 0]
    stops = [found.start() for found in headers[1:]] + [len(raw)]
    members = [
        _member(memoryview(raw)[found.start() : stop], is_version_8=found[1].startswith(b"MEMBV8"))
        for found, stop in zip(headers, stops)
        if found[1].startswith(b"MEMB")
    ]
    if not members:
        raise _cut_short()
    return members


def _member(content: memoryview, is_version_8: bool) -> _Member:
    def record(index: int) -> bytes:
        if (index + 1) * _RECORD > len(content):
            raise _cut_short()
        return bytes(content[index * _RECORD : (index + 1) * _RECORD])

    namestr_size = int(record(0)[_NAMESTR_SIZE])
    name = record(2)[_LONG_MEMBER_NAME if is_version_8 else _MEMBER_NAME]
    n_variables = int(record(4)[_N_VARIABLES])
    namestrs_start = 5 * _RECORD
    after_namestrs = math.ceil((namestrs_start + n_variables * namestr_size) / _RECORD)  # as a record
    obs_header = after_namestrs
    while not record(obs_header).startswith(_HEADER + b"OBS"):
        obs_header += 1
    variables = _variables(content[namestrs_start:], n_variables, namestr_size, is_version_8)
    if record(after_namestrs).startswith(_HEADER + b"LABELV9"):
        section = bytes(content[after_namestrs * _RECORD : obs_header * _RECORD])
        variables = [_with_long_format(variable, j + 1, section) for j, variable in enumerate(variables)]
    count = record(obs_header)[_N_ROWS].strip()
    stated_rows = int(count) if is_version_8 and count.isdigit() else 0
    return _Member(decode_field(name, None), variables, content[(obs_header + 1) * _RECORD :], stated_rows)


def _variables(namestrs: memoryview, count: int, size: int, is_version_8: bool) -> list[_Variable]:
    variables = []
    start = 0
    for j in range(count):
        kind, width, short_name, label, display_format, long_name = _NAMESTR.unpack_from(namestrs, j * size)
        is_text = kind == _TEXT_TYPE
        if width < 1 or (width > 8 and not is_text):
            raise _cut_short()
        name = long_name if is_version_8 and long_name.strip(b" \0") else short_name
        variables.append(_Variable(name, is_text, start, width, decode_field(display_format, None), label))
        start += width
    return variables


def _with_long_format(variable: _Variable, number: int, section: bytes) -> _Variable:
    """Return the variable with its display format from the section of long entries, if it has one there.

    An entry has the variable's number and four lengths, and then its name, label, format and informat.

    It is searched for, since ReadStat writes shorter entries between these.
    """
    name = variable.name.strip(b" \0")
    start = re.escape(struct.pack(">2H", number, len(name)))
    entry = re.search(start + b"(.{4}).." + re.escape(name), section, re.DOTALL)
    if not entry:
        return variable
    label_length, format_length = struct.unpack(">2H", entry[1])
    format_start = entry.end() + label_length
    display_format = decode_field(section[format_start : format_start + format_length], None)
    return variable._replace(display_format=display_format or variable.display_format)


def _rows(member: _Member) -> Array:
    """Return the member's rows, (n, bytes of a row).

    A row that is blank throughout is padding; one that only ends in blanks is data.
    """
    row_width = sum(variable.width for variable in member.variables)
    if not row_width:
        raise DataError(f"The member '{member.name}' has no variables. Check the export.")
    n, left_over = divmod(len(member.body), row_width)
    is_padding = left_over <= _RECORD and not bytes(member.body[n * row_width :]).strip(b" ")
    if not is_padding or n < member.stated_rows:
        raise _cut_short()
    rows = np.frombuffer(member.body, np.uint8, n * row_width).reshape(n, row_width)
    while n and (rows[n - 1] == ord(" ")).all():
        n -= 1
    return rows[:n]


def _text_sample(member: _Member, rows: Array) -> bytes:
    fields = [variable.name for variable in member.variables]
    for variable in member.variables:
        if variable.is_text:
            fields += _fields(rows[:HEAD], variable).tolist()
    return b"\n".join(field.strip(b" \0") for field in fields)


def _fields(rows: Array, variable: _Variable) -> Array:
    characters = np.ascontiguousarray(rows[:, variable.start : variable.start + variable.width])
    return characters.view(f"S{variable.width}").ravel()


@dataclass
class _MemberCells:
    rows: Array
    variables: list[_Variable]
    names: list[str]
    encoding: str

    def __call__(self, j: int) -> Cells:
        variable = self.variables[j]
        if not variable.is_text:
            numbers = _from_ibm(self.rows[:, variable.start : variable.start + variable.width])
            return cells_in_format(numbers, variable.display_format, SAS)
        fields, codes = distinct(_fields(self.rows, variable))
        texts = [decode_field(field, self.encoding) for field in fields.tolist()]
        return cells_of_values(self.names[j], texts).take(codes)


def _from_ibm(fields: Array) -> Array:
    """Convert (n, up to 8) bytes of IBM floats to numbers.

    Each has a sign bit, 7 bits of a power of 16 in excess of 64, and a fraction.
    """
    first = fields[:, 0].astype(np.int32)
    fraction_bytes = np.zeros((len(fields), 8), np.uint8)
    fraction_bytes[:, 1 : fields.shape[1]] = fields[:, 1:]
    fraction = fraction_bytes.view(">i8").ravel()  # in units of 2^-56
    power_of_16 = first % 128 - 64
    magnitude = np.ldexp(fraction.astype(float), 4 * power_of_16 - 56)
    values = np.where(first >= 128, -magnitude, magnitude)
    values[(fraction == 0) & np.isin(first, _MISSING_TAGS)] = np.nan
    return values
