"""The report as a LaTeX article with booktabs tables. It compiles with pdflatex, xelatex or lualatex.

Tables are plain tabulars. They can be copied into any paper, and are right after one pass: a longtable's headings stand
over the wrong columns until the second.
"""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping

from lmmcli.report.compose.document import Block, Facts, Figures, Paragraph, Section, figure_files
from lmmcli.report.compose.grid import (
    TextTable,
    column_widths,
    heading_lines,
    pieces,
    printed_width,
    room_after,
    with_columns,
)
from lmmcli.report.compose.layout import compose
from lmmcli.report.contents import Files, Report

_MOST_ROWS = 200  # of a table that was not asked for by name
_MOST_LINES = 28  # of one tabular, which cannot break across pages; two of these fill a page
# Widths are in ems.
_ROOM = {r"\small": 52, r"\footnotesize": 56, r"\scriptsize": 60}  # across the page, at each size
_MARGINS = 1.1  # of a column
_WIDEST_COLUMN = 20  # longer text is wrapped

_ESCAPES = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
    # After a line break, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_LIGATURE = re.compile(r"([-,'])(?=\1)")  # two of these in a row would become a dash or a quotation mark
_EXPONENT = re.compile(r"(?<=\d)e([-+])0*(\d+)")
_NEGATIVE = re.compile(r"(?<=[ (])-(?=\d)")  # as a hyphen, it might end a line
_LONG_WORD = re.compile(r"\S{24}(?=\S)")
_BREAK = "\0"  # stands for a place where a line may break; the document's text has no control characters

# pdflatex stops at a character that it has no definition for. It has these: Latin-1, and most of Latin Extended-A.
_KNOWN = set(map(chr, range(0x17F))) - set("ĦħĸĿŀŉŦŧ") | set("\u2013\u2014\u2018\u2019\u201c\u201d\u2026\u20ac\u2030")
_SYMBOLS = {"\u2264": r"\le", "\u2265": r"\ge", "\u2212": "-", "\u2248": r"\approx", "\u03bf": "o"}
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK_NAMES.split(), strict=True))
_PREAMBLE = r"""\documentclass[10pt,a4paper]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{iftex,array,booktabs,graphicx}
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
\fi
\setlength{\parindent}{0pt}
\setlength{\parskip}{4pt}
\setlength{\tabcolsep}{4pt}
\setlength{\emergencystretch}{4em}
\raggedbottom
\newcommand{\plot}[2]{\IfFileExists{#2}{\includegraphics[width=#1\linewidth,height=0.8\textheight,keepaspectratio]{#2}}{}}
\newcommand{\stacked}[3]{\begin{tabular}[b]{@{}#1@{}}#2\\#3\end{tabular}}
"""
# Only for text beyond the Latin alphabet. xelatex and lualatex would silently leave out what their font lacks.
_OTHER_SCRIPTS = r"""\ifPDFTeX
  % To print the characters that appear as codes, use xelatex or lualatex.
  \newcommand{\fallback}[1]{[U+#1]}
\else
  \usepackage{fontspec}
  \newcommand{\tryfont}[1]{\ifdefined\otherfont\else\IfFontExistsTF{#1}{\newfontfamily\otherfont{#1}}{}\fi}
  % The first of these that is installed is used. If codes appear, put a font for your script in front.
  \tryfont{Noto Sans CJK JP}\tryfont{Arial Unicode MS}\tryfont{Microsoft YaHei}\tryfont{DejaVu Sans}
  \providecommand{\otherfont}{}
  \newcommand{\ifinfont}[2]{\iffontchar\font"#1 \symbol{"#1}\else#2\fi}
  \newcommand{\fallback}[1]{\ifinfont{#1}{{\otherfont\ifinfont{#1}{[U+#1]}}}}
  \def\DeclareUnicodeCharacter#1#2{\catcode"#1=\active
    \begingroup\lccode`\~="#1\relax\lowercase{\endgroup\protected\def~}{#2}}
\fi
"""


def files(report: Report) -> Files:
    document = compose(report, _MOST_ROWS, for_print=True)
    figures = figure_files(document)
    paths = {id(picture): path for path, picture in figures.items()}
    chunks = [rf"{{\LARGE\bfseries {_escaped(document.title)}\par}}\medskip"] if document.title else []
    chunks += [_escaped(document.author)] if document.author else []
    chunks += _chunks(document.blocks, 0, paths)
    if document.footer:
        chunks.append(rf"\bigskip{{\footnotesize {_escaped(document.footer)}\par}}")
    body = "\n\n".join(chunks)
    definitions = "".join(_definitions(body))
    preamble = _PREAMBLE + _OTHER_SCRIPTS + definitions if definitions else _PREAMBLE
    text = f"{preamble}\\begin{{document}}\n{body}\n\\end{{document}}\n"
    found: Files = {"report.tex": [text.encode(errors="replace")]}
    return found | {path: [picture.content] for path, picture in figures.items()}


def _definitions(body: str) -> Iterator[str]:
    """Yield a LaTeX declaration for each character of the body that LaTeX does not know.

    Each gets a symbol, or else comes from another font or shows its code.
    """
    for character in sorted(set(body) - _KNOWN):
        if unicodedata.category(character) == "Cs":  # no valid text; it is written as a question mark
            continue
        code = f"{ord(character):04X}"
        symbol = rf"\{_GREEK[character]}" if character in _GREEK else _SYMBOLS.get(character)
        meaning = rf"\ensuremath{{{symbol}}}" if symbol else rf"\fallback{{{code}}}"
        yield rf"\DeclareUnicodeCharacter{{{code}}}{{{meaning}}}" + "\n"


def _escaped(text: str) -> str:
    text = _LONG_WORD.sub(rf"\g<0>{_BREAK}", text)
    text = "".join(_ESCAPES.get(character, character) for character in text)
    return _LIGATURE.sub(r"\1{}", text).replace(_BREAK, r"\allowbreak{}")


def _chunks(blocks: list[Block], level: int, paths: Mapping[int, str]) -> Iterator[str]:
    for block in blocks:
        match block:
            case Section():
                command = "subsection" if level else "section"
                yield rf"\{command}*{{{_escaped(block.title)}}}"
                yield from _chunks(block.blocks, level + 1, paths)
            case Facts():
                lines = [rf"{label} & {_escaped(text)} \\" for label, text in block.lines]
                columns = r"@{}l>{\raggedright\arraybackslash}p{0.86\linewidth}@{}"
                yield "\n".join([rf"\begin{{tabular}}{{{columns}}}", *lines, r"\end{tabular}"])
            case Paragraph(kind="reference"):
                yield rf"{{\small\hangindent=1.5em {_escaped(block.text)}\par}}"
            case Paragraph(kind="finding"):
                yield _NEGATIVE.sub("$-$", _escaped(block.text))
            case Paragraph():
                yield _escaped(block.text)
            case Figures():
                for row, widths in block.rows():
                    lines = [rf"\plot{{{w:.2f}}}{{{paths[id(picture)]}}}" for w, picture in zip(widths, row.pictures)]
                    lines += [
                        rf"\par\nopagebreak\textbf{{{_escaped(title)}}} {_escaped(text)}"
                        for title, text in row.captions()
                    ]
                    yield "\n".join([r"{\raggedright\small", *lines, r"\par}"])
            case TextTable():
                yield from _tables(block)


def _tables(grid: TextTable) -> Iterator[str]:
    """Yield the table's LaTeX in the largest size that fits the page, and in pieces if none does."""
    name, particulars = grid.title_parts()
    yield rf"\medskip\textbf{{{_escaped(name)}}}{_escaped(particulars)}\par\nopagebreak"
    if grid.rows:
        spans = [min(width, _WIDEST_COLUMN) + _MARGINS for width in column_widths(grid, _width)]
        size = next((size for size, room in _ROOM.items() if sum(spans) <= room), r"\scriptsize")
        in_one_line = [max(span, printed_width(name) + _MARGINS) for span, name in zip(spans, grid.header)]
        is_roomy = sum(in_one_line) <= _ROOM[size]
        for columns in pieces(grid, spans, _ROOM[size]):
            for positions in _pages(grid):
                yield "\n".join([f"{{{size}", *_table(with_columns(grid, columns), positions, is_roomy), r"\par}"])
    if notes := grid.notes_with_mark("Bold:"):
        yield rf"\nopagebreak{{\footnotesize {' '.join(map(_escaped, notes))}\par}}"


def _width(text: str) -> float:
    return printed_width(_EXPONENT.sub(r"W10\1\2", text))  # W is as wide as a times sign with its spaces


def _pages(grid: TextTable) -> list[list[int]]:
    """Return the positions of the rows of each tabular."""
    pages: list[list[int]] = [[]]
    n_lines = 0
    for position, row in enumerate(grid.rows):
        height = max(1, math.ceil(max(map(printed_width, row)) / _WIDEST_COLUMN))
        if pages[-1] and n_lines + height > _MOST_LINES:
            pages.append([])
            n_lines = 0
        pages[-1].append(position)
        n_lines += height
    return pages


def _table(grid: TextTable, positions: list[int], is_roomy: bool) -> Iterator[str]:
    kinds = []
    headings = []
    for name, numeric, width in zip(grid.header, grid.numeric, column_widths(grid, printed_width)):
        side = "r" if numeric else "l"
        wrapped = rf">{{\raggedright\arraybackslash}}p{{{_WIDEST_COLUMN}em}}"
        kinds.append(wrapped if width > _WIDEST_COLUMN else side)
        first, second = heading_lines(name)
        if is_roomy or printed_width(name) <= width or not first:
            headings.append(_escaped(name))
        else:
            headings.append(rf"\stacked{{{side}}}{{{_escaped(first)}}}{{{_escaped(second)}}}")
    yield rf"\begin{{tabular}}{{@{{}}{''.join(kinds)}@{{}}}}"
    yield r"\toprule"
    yield " & ".join(headings) + r" \\"
    yield r"\midrule"
    for position in positions:
        cells = [_cell(cell, numeric) for cell, numeric in zip(grid.rows[position], grid.numeric)]
        if position in grid.marked:
            cells = [rf"\textbf{{\boldmath {cell}}}" if "$" in cell else rf"\textbf{{{cell}}}" for cell in cells]
        yield " & ".join(cells) + r" \\"
    yield r"\bottomrule"
    yield r"\end{tabular}"


def _cell(text: str, numeric: bool) -> str:
    if not numeric:
        return f"{{{_escaped(text)}}}" if text.startswith("(") else _escaped(text)  # a rule would take it as an option
    room_for_stars = "*" * room_after(text)
    text = _escaped(" ".join(text.split()))
    text = re.sub(r"(?<!e)-", "$-$", text)
    text = _EXPONENT.sub(r"$\\times10^{\1\2}$", text).replace("^{+", "^{")
    return rf"{text}\phantom{{{room_for_stars}}}" if room_for_stars else text
