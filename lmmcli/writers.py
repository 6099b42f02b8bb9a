"""The output formats. A new one is a module in `report/writers/` and one entry here.

The module has a function `files(report)`, described in `report/contents.py`. An entry gives only the module's name,
so that `--help` and the spec can list the formats without loading any.
"""

from typing import NamedTuple


class Writer(NamedTuple):
    module: str
    file: str  # the name of what it writes, which is checked before any fit; {table} stands for each table's name
    embeds_plots: bool = False  # it is given pictures, unless the spec turns plots off
    joinable: bool = False  # the output of several specs can follow each other on standard output
    binary: bool = False  # it is no text, so it must not go to a terminal
    is_document: bool = True  # it is for people, so --combine makes one of all specs
    links_plots: bool = False  # its pictures are files beside it, so on standard output it has none

    @property
    def file_per_table(self) -> bool:
        """Whether each table gets its own file. If so, standard output, which takes one file, takes one table."""
        return "{table}" in self.file


WRITERS = {
    "text": Writer("lmmcli.report.writers.text", "report.txt", joinable=True),
    "csv": Writer("lmmcli.report.writers.csv", "{table}.csv", is_document=False),
    "json": Writer("lmmcli.report.writers.json", "results.json", is_document=False),
    "html": Writer("lmmcli.report.writers.html", "report.html", embeds_plots=True),
    "markdown": Writer(
        "lmmcli.report.writers.markdown", "report.md", embeds_plots=True, joinable=True, links_plots=True
    ),
    "latex": Writer("lmmcli.report.writers.latex", "report.tex", embeds_plots=True, links_plots=True),
    "docx": Writer("lmmcli.report.writers.word", "report.docx", embeds_plots=True, binary=True),
    "xlsx": Writer("lmmcli.report.writers.excel", "results.xlsx", binary=True, is_document=False),
}
