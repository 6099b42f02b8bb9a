"""Write a DataFrame in each format that lmmcli reads, with other people's libraries where there are any."""

import bz2
import datetime
import gzip
import io
import lzma
import struct
import tempfile
import zipfile
from pathlib import Path
from xml.sax.saxutils import escape

import pandas as pd
import pyreadstat


def csv(data):
    return data.to_csv(index=False).encode()


def readstat(function, data, **settings):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "file"
        getattr(pyreadstat, function)(data, str(path), **settings)
        return path.read_bytes()


def xpt(data, version=5, **settings):
    return readstat("write_xport", data, file_format_version=version, **settings)


def xlsx(data, engine="openpyxl", **settings):
    file = io.BytesIO()
    data.to_excel(file, index=False, engine=engine, **settings)
    return file.getvalue()


def zipped(files):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def rows_of(data):
    return [list(data.columns), *data.astype(object).where(data.notna(), None).to_numpy().tolist()]


def ods_cell(value, more=""):
    if value is None:
        return f"<table:table-cell {more}/>"
    if isinstance(value, str):
        return (
            f'<table:table-cell {more} office:value-type="string"><text:p>{escape(value)}</text:p></table:table-cell>'
        )
    if isinstance(value, datetime.date):
        return f'<table:table-cell {more} office:value-type="date" office:date-value="{value.isoformat()}"/>'
    return f'<table:table-cell {more} office:value-type="float" office:value="{value!r}"/>'


def ods_of_rows(rows):
    """OpenDocument 1.2. Each row is the XML of its cells."""
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    padding = (  # as LibreOffice ends a sheet
        '<table:table-row table:number-rows-repeated="1048000">'
        '<table:table-cell table:number-columns-repeated="1024"/></table:table-row>'
    )
    content = (
        f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="Data">'
        f"{body}{padding}</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    manifest = '<manifest:manifest xmlns:manifest="urn:oasis:names:tc:opendocument:xmlns:manifest:1.0"/>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "content.xml": content, "META-INF/manifest.xml": manifest})


def ods(data):
    return ods_of_rows("".join(map(ods_cell, row)) for row in rows_of(data))


def xls(data):
    """The fewest records that make a BIFF8 workbook ([MS-XLS]). Cell format 1 shows a date."""

    def record(kind, layout="", *values):
        return struct.pack(f"<2H{layout}", kind, struct.calcsize(f"<{layout}"), *values)

    def cell(i, j, value):
        if isinstance(value, str):
            return record(0x204, f"4HB{2 * len(value)}s", i, j, 0, len(value), 1, value.encode("utf-16-le"))
        if isinstance(value, datetime.date):
            return record(0x203, "3Hd", i, j, 1, (value - datetime.date(1899, 12, 30)).days)
        return b"" if value is None else record(0x203, "3Hd", i, j, 0, value)

    def workbook_records(sheet_start):
        formats = record(0xE0, "2H16x", 0, 0) + record(0xE0, "2H16x", 0, 14)
        return record(0x809, "2H12x", 0x600, 5) + formats + record(0x85, "I2x2B4s", sheet_start, 4, 0, b"Data") + end

    end = record(0x0A)
    cells = [cell(i, j, value) for i, row in enumerate(rows_of(data)) for j, value in enumerate(row)]
    sheet = record(0x809, "2H12x", 0x600, 0x10) + b"".join(cells) + end
    return compound_file("Workbook", workbook_records(len(workbook_records(0))) + sheet)


def compound_file(name, stream):
    """[MS-CFB] with one stream of under 63 kB: a header, an allocation table, a directory and the stream."""
    last, free, table_mark = -2, -1, -3
    n_sectors = max(8, -(-len(stream) // 512))  # a shorter stream would be stored in another way

    def entry(title, kind, child, start, size):
        encoded = f"{title}\0".encode("utf-16-le")
        return struct.pack("<64sH2B3i36xiQ", encoded, len(encoded), kind, 1, free, free, child, start, size)

    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
    header += struct.pack("<16x5H10x9i", 0x3E, 3, 0xFFFE, 9, 6, 1, 1, 0, 4096, last, 0, last, 0, 0)
    chain = [table_mark, last, *range(3, n_sectors + 2), last]
    table = struct.pack(f"<{len(chain)}i", *chain)
    directory = entry("Root Entry", 5, 1, last, 0) + entry(name, 2, free, 2, 512 * n_sectors)
    parts = [header.ljust(512, b"\xff"), table.ljust(512, b"\xff"), directory.ljust(512, b"\0")]
    return b"".join(parts) + stream.ljust(512 * n_sectors, b"\0")


def sas7bdat(data):
    """A 32-bit, uncompressed file of two pages, as Shotwell and Cummins describe it in R's sas7bdat package."""
    names, *rows = rows_of(data)
    firsts = [data[name].dropna().iloc[0] for name in names]
    widths = [24 if isinstance(first, str) else 8 for first in firsts]

    def field(value, width):
        if width > 8:
            return (value or "").encode().ljust(width)
        if isinstance(value, datetime.date):
            value = (value - datetime.date(1960, 1, 1)).days
        return bytes.fromhex("0000000000feffff") if value is None else struct.pack("<d", value)

    def subheader(signature, content):
        return struct.pack("<IH6x", signature, len(content) + 8) + content + bytes(8)

    text = b"DATE    " + b"".join(name.encode().ljust(32) for name in names)  # its first byte is number 8
    name_places = [struct.pack("<3H2x", 0, 16 + 32 * j, len(name)) for j, name in enumerate(names)]
    layout = [struct.pack("<2I2xBx", sum(widths[:j]), width, 2 if width > 8 else 1) for j, width in enumerate(widths)]
    subheaders = [
        struct.pack("<I16x2I452x", 0xF7F7F7F7, sum(widths), len(rows)),
        struct.pack("<2I4x", 0xF6F6F6F6, len(names)),
        subheader(0xFFFFFFFD, text),
        subheader(0xFFFFFFFF, b"".join(name_places)),
        subheader(0xFFFFFFFC, b"".join(layout)),
    ]
    for first in firsts:
        subheaders.append(struct.pack("<I30x3H12x", 0xFFFFFBFE, 0, 8, 4 if isinstance(first, datetime.date) else 0))
    size = 65536  # of a page
    page = struct.pack("<16x3H2x", 0, len(subheaders), len(subheaders))
    for i, content in enumerate(subheaders):
        page += struct.pack("<2I4x", 1024 + sum(map(len, subheaders[:i])), len(content))
    description = page.ljust(1024, b"\0") + b"".join(subheaders)
    values = b"".join(field(value, width) for row in rows for value, width in zip(row, widths))
    body = struct.pack("<16x3H2x", 0x100, len(rows), 0) + values
    header = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011 2222003233010231")
    header += struct.pack("<30xB13x8s64x8s32x3I8x8s", 20, b"SAS FILE", b"DATA    ", 1024, size, 2, b"9.0401M0")
    return header.ljust(1024, b"\0") + description.ljust(size, b"\0") + body.ljust(size, b"\0")


def stata_by_pandas(data):
    dates = [name for name in data if isinstance(data[name].dropna().iloc[0], datetime.date)]
    file = io.BytesIO()
    data = data.assign(**{name: pd.to_datetime(data[name]) for name in dates})
    data.to_stata(file, write_index=False, version=114, convert_dates=dict.fromkeys(dates, "td"))
    return file.getvalue()


WRITERS = {
    "gzip": lambda data: gzip.compress(csv(data)),
    "bzip2": lambda data: bz2.compress(csv(data)),
    "xz": lambda data: lzma.compress(csv(data)),
    "zip": lambda data: zipped({"data/table.csv": csv(data), "__MACOSX/data/._table.csv": "x"}),
    "zipped transport": lambda data: zipped({"table.xpt": xpt(data)}),
    "Excel in Europe": lambda data: data.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n").encode(
        "cp1252"
    ),
    "Excel's UTF-8": lambda data: data.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"),
    "Excel's Unicode text": lambda data: data.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "xlsx": xlsx,
    "xlsx by XlsxWriter": lambda data: xlsx(data, "xlsxwriter", startrow=2, startcol=1),
    "xls": xls,
    "ods": ods,
    "Parquet": lambda data: data.to_parquet(),
    "transport 5": xpt,
    "transport 8": lambda data: xpt(data, 8),
    "sas7bdat": sas7bdat,
    "SPSS": lambda data: readstat("write_sav", data),
    "SPSS compressed": lambda data: readstat("write_sav", data, compress=True),
    "Stata": lambda data: readstat("write_dta", data),
    "Stata 10": stata_by_pandas,
}
