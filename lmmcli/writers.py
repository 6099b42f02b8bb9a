"""The output formats. A new one is a module in `report/` and one entry here.

The module has a function `files(report)`, described in `report/contents.py`. An entry gives only the module's name,
so that `--help` and the spec can list the formats without loading any.
"""

from typing import NamedTuple


class Writer(NamedTuple):
    module: str
    embeds_plots: bool = False  # it is given pictures, unless the spec turns plots off
    file_per_table: bool = False  # so standard output, which takes one file, takes one table
    joinable: bool = False  # the output of several specs can follow each other on standard output


WRITERS = {
    "text": Writer("lmmcli.report.text", joinable=True),
    "csv": Writer("lmmcli.report.csv", file_per_table=True),
    "json": Writer("lmmcli.report.json"),
    "html": Writer("lmmcli.report.html", embeds_plots=True),
}
