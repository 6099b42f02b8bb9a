"""What a writer is given, and what it gives back.

A writer is a module with a function `files(report: Report) -> Files` and an entry in `lmmcli/writers.py`. One for
programs reads the tables of `report.results`. One for people draws the document of `layout.py`, whose tables are
already titled, rounded and annotated.
"""

from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import NamedTuple

from lmmcli.batch.results import Results
from lmmcli.report.figures.pictures import Picture
from lmmcli.writers import WRITERS

Files = dict[str, Iterable[bytes]]  # the content of each file, in pieces; a generator runs as its file is written


class Report(NamedTuple):
    results: Results
    only: Sequence[str]  # the tables to write, in full; if there are none, the format's usual selection
    pictures: list[Picture]  # as PNG, for a writer that embeds plots
    name: str = ""  # of its spec, among several
    others: Sequence["Report"] = ()  # of further specs, which follow it in one document
    left_out: Sequence[str] = ()  # the names of the specs that it should have had too, but that were bad


def files_of(file_format: str, report: Report) -> Files:
    return import_module(WRITERS[file_format].module).files(report)
