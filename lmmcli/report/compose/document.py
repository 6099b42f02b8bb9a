"""A report for people, apart from its format. `layout.py` composes it, and each writer only draws its blocks."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from lmmcli.report.compose.grid import TextTable
from lmmcli.report.figures.pictures import Picture


class Facts(NamedTuple):
    lines: list[tuple[str, str]]  # each label with its text


class Paragraph(NamedTuple):
    text: str
    kind: Literal["plain", "note", "warning", "failure", "reference"] = "plain"


class Figures(NamedTuple):
    pictures: list[Picture]

    def shares_of_page(self) -> list[float]:
        """Return the width of each on paper. Simple ones stand in pairs."""
        simple = 0.49 if len(self.pictures) > 1 else 0.65
        return [0.8 if picture.is_wide else simple for picture in self.pictures]


class Section(NamedTuple):
    title: str
    blocks: list["Block"]
    anchor: str = ""  # with one, it is in the list of contents
    folded: bool = False  # where the format can hide it until the reader asks


Block = Facts | Paragraph | Figures | TextTable | Section


class Document(NamedTuple):
    """Its text comes from the user, and has no control characters. A writer must still escape it."""

    title: str  # empty if the user asked for single tables
    blocks: list[Block]
    footer: str = ""

    def contents(self) -> list[Section]:
        return [block for block in self.blocks if isinstance(block, Section) and block.anchor]


def figure_files(document: Document) -> dict[str, Picture]:
    """Return a plain path for each picture, for the formats that link to files."""
    pictures = [picture for block in walk(document.blocks) if isinstance(block, Figures) for picture in block.pictures]
    return {f"figures/figure-{number}.png": picture for number, picture in enumerate(pictures, start=1)}


def walk(blocks: list[Block]) -> Iterator[Block]:
    for block in blocks:
        yield block
        if isinstance(block, Section):
            yield from walk(block.blocks)
