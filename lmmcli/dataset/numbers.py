"""Read text as numbers, with either decimal mark, and say where that would be a guess."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np

from lmmcli.arrays import Array, pieces

MANY_LEVELS = 12  # a column with more distinct values than this is unlikely to be meant as a factor
_AMOUNTS_TRIED = 200  # distinct values, which is plenty to tell what most of a column looks like
_CURRENCY = "$\u20ac\u00a3\u00a5"
_AMOUNT = re.compile(rf"[-(]?[{_CURRENCY}] ?-?[0-9.,]+\)?|-?[0-9.,]+ ?[%{_CURRENCY}]")


def _number_pattern(mark: str, other_mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark.

    Thousands may be separated by the other mark, a space or an apostrophe, but by the same one throughout.
    """
    grouped = rf"[1-9][0-9]{{0,2}}([{other_mark} '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    whole = rf"(?:[0-9]+|{grouped})"
    unsigned = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return re.compile(rf"[-+]?{unsigned}(?:[eE][-+]?[0-9]+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_JSON_DECODER = msgspec.json.Decoder(list[float])
_MANY_CELLS = 1000  # from here, array operations on all characters beat a parser
_EXACT_DIGITS = 15  # a float holds any whole number of this many
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_EXACT_DIGITS + 1)])


class Numbers(NamedTuple):
    values: Array  # (n,), NaN where a cell is missing or is no number
    ambiguous: Array | None  # (n,), true for cells such as 1,234 where nothing settles the decimal mark


def read_numbers(cells: Array, missing: Array, given: str | None, of_file: str | None) -> Numbers:
    """Read (n,) cells of bytes as numbers, and mark those that are ambiguous.

    `given` is the spec's decimal mark, and `of_file` the one that other columns suggest.
    """
    if (given or of_file) != ",":
        values = _plain_numbers(cells, missing)
        if values is not None:
            return Numbers(values, None if given or of_file else _points_among_whole_numbers(cells, values))
    distinct, codes = np.unique(np.where(missing, b"", cells), return_inverse=True)
    texts = [cell.decode() for cell in distinct.tolist()]
    mark = given or decimal_mark(texts)
    values = np.array([_read_number(text, mark or of_file or ".") for text in texts], float)
    if mark:
        return Numbers(values[codes], None)
    # Without evidence in the column itself, a separator of thousands is never assumed.
    separator = "." if of_file == "," else ","
    ambiguous = np.array([separator in text for text in texts], bool) & ~np.isnan(values)
    if of_file is None and (points := _points_among_whole_numbers(distinct, values)) is not None:
        ambiguous |= points
    return Numbers(values[codes], ambiguous[codes] if ambiguous.any() else None)


def _points_among_whole_numbers(cells: Array, values: Array) -> Array | None:
    """Return the cells such as 1.140, if the column reads as well with 1140, as it does beside 878.

    All arrays are (n,).

    Doses such as 1.125, 2 and 3.375 are left alone. It takes a whole number in the hundreds, or else a final 0, which
    a writer of decimals would have left out since it left out the .000 of the whole numbers.
    """
    if b"." not in cells.tobytes():
        return None
    point = np.strings.find(cells, b".")
    has_point = (point >= 0) & ~np.isnan(values)
    has_three_decimals = np.strings.str_len(cells) - point == len(".000")
    size = np.abs(values)
    is_whole = (point < 0) & (size > 0)
    could_be_grouped = has_three_decimals[has_point].all() and (size[has_point] >= 1).all() and not (size >= 1000).any()
    if not (has_point.any() and is_whole.any() and could_be_grouped):
        return None
    has_a_sign = (size[is_whole] >= 100).any() or np.strings.endswith(cells[has_point], b"0").any()
    return has_point if has_a_sign else None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the mark that most of the cells need, of those that can be read in one way only."""
    marked = [cell.strip() for cell in cells if "," in cell or "." in cell]
    with_point = sum(1 for cell in marked if _NUMBER["."].fullmatch(cell))
    with_comma = sum(1 for cell in marked if _NUMBER[","].fullmatch(cell))
    if with_point == with_comma:
        return None
    return "." if with_point > with_comma else ","


def _read_number(text: str, mark: str) -> float:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    if not _NUMBER[mark].fullmatch(text):
        return np.nan
    without_separators = re.sub(f"[^-+0-9eE{mark}]", "", text)
    return float(without_separators.replace(",", "."))


def _plain_numbers(cells: Array, missing: Array) -> Array | None:
    """Return the values if all are short decimals or written as JSON writes numbers, and None otherwise.

    JSON's parser is quicker than numpy's.
    """
    if len(cells) >= _MANY_CELLS and cells.itemsize <= _EXACT_DIGITS:
        values = np.concatenate([_short_decimals(cells[part]) for part in pieces(len(cells), 4 * cells.itemsize)])
        values[missing] = np.nan
        if np.count_nonzero(np.isnan(values)) == np.count_nonzero(missing):
            return values
    values = np.full(len(cells), np.nan)
    present = np.flatnonzero(~missing)
    for part in pieces(len(present), cells.itemsize):
        rows = present[part]
        try:
            found = _JSON_DECODER.decode(_json_list(cells[rows]))
        except msgspec.MsgspecError:
            return None
        if len(found) != len(rows):  # a cell holds a comma
            return None
        values[rows] = np.fromiter(found, float, len(rows))
    return values


def _short_decimals(cells: Array) -> Array:
    """Return the values of cells such as -12.50, and NaN for all others.

    The digits make a whole number and the decimals a power of ten. Both are exact, so their ratio is correctly rounded.
    """
    places = np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize).T.copy()
    digits = places - np.uint8(ord("0"))
    is_digit, is_point = digits < 10, places == ord(".")
    is_negative = places[0] == ord("-")
    is_padding = places == 0
    is_padding[:-1] &= is_padding[1:]
    is_known = is_digit | is_point | is_padding
    is_known[0] |= is_negative
    digits *= is_digit
    factors = 1 + np.uint8(9) * is_digit
    whole = np.zeros(len(cells))
    n_points, n_decimals = np.zeros((2, len(cells)), np.uint8)
    for place in range(len(places)):
        whole *= factors[place]
        whole += digits[place]
        n_decimals += n_points & is_digit[place]
        n_points += is_point[place]
    values = whole / _POWERS_OF_TEN.take(n_decimals)
    np.negative(values, out=values, where=is_negative)
    values[~(is_known.all(axis=0) & is_digit.any(axis=0) & (n_points <= 1))] = np.nan
    return values


def _json_list(cells: Array) -> bytes:
    width = cells.itemsize + 1  # with room for a comma
    characters = cells.astype(f"S{width}").view(np.uint8)
    is_padding = (characters == 0).view(np.uint8)
    characters |= is_padding * np.uint8(ord(" "))
    characters[width - 1 :: width] = ord(",")
    return b"[%s]" % characters[:-1].tobytes()


def looks_like_amounts(texts: list[str]) -> bool:
    """Return whether these are many percentages or sums of money, which nobody means as levels."""
    if len(texts) <= MANY_LEVELS:
        return False
    tried = texts[:_AMOUNTS_TRIED]
    return sum(1 for text in tried if _AMOUNT.fullmatch(text)) > len(tried) / 2
