"""A report for people, apart from its format. `layout.py` composes it, and each writer only draws its blocks."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from lmmcli.errors import printable
from lmmcli.report.compose.grid import TextTable
from lmmcli.report.figures.pictures import Picture


class Facts(NamedTuple):
    lines: list[tuple[str, str]]  # each label with its text


class Paragraph(NamedTuple):
    text: str
    kind: Literal["plain", "finding", "note", "warning", "failure", "reference"] = "plain"


class Figures(NamedTuple):
    pictures: list[Picture]
    first_number: int = 1

    def captions(self) -> list[tuple[str, str]]:
        """Return the number and title of each, and what explains it."""
        return [
            (f"Figure {number}. {printable(picture.plot.title)}.", printable(picture.plot.caption))
            for number, picture in enumerate(self.pictures, self.first_number)
        ]

    def rows(self) -> Iterator[tuple["Figures", list[float]]]:
        """Yield those that stand side by side on paper, with each one's share of the width."""
        shares = [picture.share_of_page(among_others=len(self.pictures) > 1) for picture in self.pictures]
        start = 0
        while start < len(shares):
            stop = start + (2 if sum(shares[start : start + 2]) <= 1 else 1)
            yield Figures(self.pictures[start:stop], self.first_number + start), shares[start:stop]
            start = stop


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
    author: str = ""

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


def numbered(blocks: list[Block], tables: Iterator[int], figures: Iterator[int]) -> list[Block]:
    """Return the blocks with their tables and figures numbered from these counters. Adjacent figures are joined."""
    found: list[Block] = []
    for block in blocks:
        if isinstance(block, Section):
            block = block._replace(blocks=numbered(block.blocks, tables, figures))
        elif isinstance(block, TextTable):
            block = block._replace(number=next(tables))
        elif isinstance(block, Figures):
            block = Figures(block.pictures, min(next(figures) for _ in block.pictures))
            if found and isinstance(before := found[-1], Figures):
                found.pop()
                block = before._replace(pictures=before.pictures + block.pictures)
        found.append(block)
    return found
