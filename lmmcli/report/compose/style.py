"""How one report words its names and rounds its numbers."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from lmmcli.batch.results import Result
from lmmcli.plots import Plot
from lmmcli.report.numbers import PFormat, p_value

_OPTION = re.compile(r"(?:^|[\s`])--[a-z]{3}")  # of the command line
_END_OF_SENTENCE = re.compile(r"(?<=[.;]) ")


class Labels:
    """Puts the user's words in the place of columns' names."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        self._labels = labels
        longest_first = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
        self._name = re.compile(rf"(?<![\w.\[=])(?:{longest_first})(?!\w|\.\w)")  # after [ or = stands a level

    def __call__(self, text: str) -> str:
        """Return a name, a term or a title with each of its names replaced."""
        return self._name.sub(lambda match: self._labels[match[0]], text) if self._labels else text

    def of_result(self, result: Result) -> str:
        return ", ".join([self(result.response), *(f"{self(name)}={level}" for name, level in result.by.items())])

    def on_plot(self, plot: Plot) -> Plot:
        return plot._replace(
            title=self(plot.title),
            x_label=self(plot.x_label),
            y_label=self(plot.y_label),
            legend=plot.legend and self(plot.legend),
            panels=[panel._replace(title=self._in_slice(panel.title)) for panel in plot.panels],
        )

    def _in_slice(self, title: str | None) -> str | None:
        """A panel's title has names only if it reads visit=4. Else it is a level."""
        return self(title) if title and "=" in title else title


class Style(NamedTuple):
    most: int | None = None  # rows of a table
    p_format: PFormat = p_value
    decimals: int | None = None  # of estimates and their limits, if the spec gives any
    labels: Labels = Labels({})
    advises: bool = True  # it may tell the operator what to type

    def for_reader(self, text: str) -> str:
        """Return a note or a message, in a document without its sentences about the command line."""
        if self.advises or not _OPTION.search(text):
            return text
        kept = " ".join(part for part in _END_OF_SENTENCE.split(text) if not _OPTION.search(part))
        return f"{kept[:-1]}." if kept.endswith(";") else kept
