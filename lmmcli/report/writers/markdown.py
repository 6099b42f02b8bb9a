"""The report as GitHub's Markdown, which is short enough for the summary of a CI job."""

import re
from collections.abc import Iterator, Mapping

from lmmcli.errors import printable
from lmmcli.report.compose.document import Block, Facts, Figures, Paragraph, Section, figure_files
from lmmcli.report.compose.grid import TextTable
from lmmcli.report.compose.layout import compose
from lmmcli.report.contents import Files, Report

_MOST_ROWS = 100  # of a table that was not asked for by name
# What could start markup, a formula, an emoji or a link. An underscore inside a word and a lone < can do no harm.
_SPECIAL = re.compile(r"[\\`*\[\]|~$&#@]|(?<![^\W_])_|_(?![^\W_])|<(?! )|:(?=//|[a-z0-9_+-]+:)|(?<=www)\.")
_STARTS_BLOCK = re.compile(r"^(\d*)([-+>=.)])")  # at the start of a line: a list, a quotation or a rule
_LEADS = {"finding": "- ", "warning": "> **Warning:** ", "failure": "> ", "reference": "- "}


def files(report: Report) -> Files:
    document = compose(report, _MOST_ROWS)
    figures = figure_files(document)
    paths = {id(picture): path for path, picture in figures.items()}
    chunks = [f"# {_escaped(document.title)}"] if document.title else []
    chunks += [_line(document.author)] if document.author else []
    chunks += _chunks(document.blocks, 2, paths)
    if document.footer:
        chunks.append(f"---\n\n{_escaped(document.footer)}")
    text = "\n\n".join(chunks) + "\n"
    found: Files = {"report.md": [text.encode(errors="replace")]}
    return found | {path: [picture.content] for path, picture in figures.items()}


def _escaped(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", text)


def _line(text: str) -> str:
    """Escape text that starts a line, so that Markdown starts no block with it."""
    return _STARTS_BLOCK.sub(r"\1\\\2", _escaped(text.strip()))


def _chunks(blocks: list[Block], level: int, paths: Mapping[int, str]) -> Iterator[str]:
    for block in blocks:
        match block:
            case Section(folded=True):
                yield f"<details><summary>{block.title}</summary>"  # these titles have no text from the user
                yield from _chunks(block.blocks, level, paths)
                yield "</details>"
            case Section():
                yield f"{'#' * level} {_escaped(block.title)}"
                yield from _chunks(block.blocks, level + 1, paths)
            case Facts():
                yield "\n".join(f"- **{label}:** {_escaped(text)}" for label, text in block.lines)
            case Paragraph():
                yield _LEADS.get(block.kind, "") + _line(block.text)
            case Figures():
                for picture, (title, caption) in zip(block.pictures, block.captions()):
                    yield f"![{_escaped(printable(picture.plot.title))}]({paths[id(picture)]})"
                    yield f"**{_escaped(title)}** {_escaped(caption)}".rstrip()
            case TextTable():
                yield from _table(block, level)


def _table(grid: TextTable, level: int) -> Iterator[str]:
    yield f"{'#' * level} {_escaped(grid.caption)}"
    if grid.rows:
        lines = [_row([_escaped(name) for name in grid.header])]
        lines.append(_row(["---:" if numeric else "---" for numeric in grid.numeric]))
        for position, row in enumerate(grid.rows):
            cells = [_escaped(" ".join(cell.split())) for cell in row]
            lines.append(_row([_bold(cell) for cell in cells] if position in grid.marked else cells))
        yield "\n".join(lines)
    else:
        yield "No rows."
    if notes := grid.notes_with_mark("Bold:"):
        yield "  \n".join(map(_line, notes))


def _row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _bold(cell: str) -> str:
    return f"**{cell}**" if cell else ""
