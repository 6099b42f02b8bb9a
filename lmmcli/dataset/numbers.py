"""Read cells as numbers, with either decimal mark, and say where that would be a guess."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np

from lmmcli.arrays import Array, pieces


def _number(mark: str, separators: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}([{separators} '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?")


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
_DECODER = msgspec.json.Decoder(list[float])


class Numbers(NamedTuple):
    values: Array  # NaN where a cell is missing or is no number
    ambiguous: Array | None  # cells such as 1,234, where nothing settles the decimal mark


def _read(text: str, mark: str) -> float:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-") if not text.isascii() else text
    if not _NUMBER[mark].fullmatch(text):
        return np.nan
    return float(re.sub(f"[^-+0-9eE{mark}]", "", text).replace(",", "."))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the cells need, of those that can be read in one way only."""
    votes = 0
    for cell in cells:
        if "," in cell or "." in cell:
            votes += bool(_NUMBER["."].fullmatch(cell.strip())) - bool(_NUMBER[","].fullmatch(cell.strip()))
    return "." if votes > 0 else "," if votes < 0 else None


def _plain_numbers(cells: Array, missing: Array) -> Array | None:
    """The values, if all are written as JSON writes numbers. Its parser is three times as quick as numpy's."""
    values, present = np.full(len(cells), np.nan), (~missing).nonzero()[0]
    for part in pieces(len(present), cells.itemsize):
        rows = present[part]
        text = cells[rows].astype(f"S{cells.itemsize + 1}").view(np.uint8)
        text |= (text == 0).view(np.uint8) << 5  # padding becomes spaces
        text[cells.itemsize :: cells.itemsize + 1] = ord(",")
        try:
            found = _DECODER.decode(b"[%s]" % text[:-1].tobytes())
        except msgspec.MsgspecError:
            return None
        if len(found) != len(rows):  # a cell holds a comma
            return None
        values[rows] = np.fromiter(found, float, len(rows))
    return values


def read_numbers(cells: Array, missing: Array, given: str | None, of_file: str | None) -> Numbers:
    """`given` is the spec's decimal mark, and `of_file` the one that the other columns suggest."""
    if (given or of_file) != "," and (values := _plain_numbers(cells, missing)) is not None:
        return Numbers(values, None)
    distinct, codes = np.unique(np.where(missing, b"", cells), return_inverse=True)
    texts = [cell.decode() for cell in distinct.tolist()]
    mark = given or decimal_mark(texts)
    values = np.array([_read(text, mark or of_file or ".") for text in texts], float)
    # Without evidence in the column itself, a separator of thousands is never assumed.
    doubtful = "." if of_file == "," else ","
    ambiguous = np.array([not mark and doubtful in text for text in texts], bool) & ~np.isnan(values)
    return Numbers(values[codes], ambiguous[codes] if ambiguous.any() else None)


def looks_like_amounts(texts: list[str]) -> bool:
    """Whether these are many percentages or sums of money, which nobody means as levels."""
    amount = re.compile(r"[-(]?[$\u20ac\u00a3\u00a5] ?-?[0-9.,]+\)?|-?[0-9.,]+ ?[%$\u20ac\u00a3\u00a5]")
    return len(texts) > 12 and sum(bool(amount.fullmatch(text)) for text in texts[:200]) > min(len(texts), 200) / 2
