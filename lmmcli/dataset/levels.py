"""Factors, and the natural order of their levels: numbers and dates by value, text with V2 before V10."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, renumber
from lmmcli.dataset.dates import date_readings
from lmmcli.dataset.numbers import read_numbers
from lmmcli.errors import Notice, SpecError, listing

# A number within text. A minus counts at the start of a word. V1.10 and 1.10.2 are numberings, and not decimals.
_NUMBER = re.compile(r"((?:(?<!\S)-)?(?:(?<![\w.])[0-9]+\.[0-9]+(?![.0-9]*\.[0-9])|[0-9]+))")
_ORDERED = [re.compile(form) for form in (r"\d{4}-\d\d", r"\d\d:\d\d", r"\d\d:\d\d:\d\d")]  # months and clock times


class Factor(NamedTuple):
    codes: Array  # -1 where missing
    levels: Sequence[str]
    reference: str | None = None  # as the spec gives it

    @property
    def size(self) -> int:
        return len(self.levels)

    def take(self, rows: Array | slice) -> "Factor":
        """These rows, none of them missing, without the levels that they lack."""
        codes, present = renumber(self.codes[rows], self.size)
        levels = self.levels if len(present) == self.size else [self.levels[i] for i in present.tolist()]
        return Factor(codes, levels, self.reference)


def distinct(cells: Array) -> tuple[Array, Array]:
    """The distinct cells and each cell's position among them."""
    keys = cells if cells.itemsize > 8 else cells.astype("S8").view(np.uint64)  # integers sort much faster
    changes = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))  # groups mostly come in runs
    found, codes = np.unique(keys[changes], return_inverse=True)
    return found if keys is cells else found.view("S8"), codes.repeat(np.diff(changes, append=len(keys)))


def natural_order(levels: list[str], numbers: Array, date_order: str | None) -> Array:
    """The positions of the levels, in order. `numbers` holds their values, NaN for text."""
    if np.isnan(numbers).any():
        dated = re.search(r"[0-9][-/. ]\w+[-/. ][0-9]|[0-9][A-Za-z]{3}[0-9]|[0-9], [0-9]{4}", levels[0])
        readings = date_readings(levels, date_order) if dated else []
        if not readings:
            return np.array(sorted(range(len(levels)), key=lambda i: _text_key(levels[i])), np.intp)
        numbers = readings[0]
    return np.lexsort((np.array(levels), numbers))


def _text_key(level: str) -> tuple[str, str]:
    return _NUMBER.sub(_sortable, level.casefold()), level


def _sortable(number: re.Match[str]) -> str:
    whole, _, fraction = number[0].lstrip("-").partition(".")
    digits = whole.zfill(30) + fraction.ljust(30, "0")
    return "-" + digits.translate(str.maketrans("0123456789", "9876543210")) if number[0][0] == "-" else digits


def differ_by_a_number(levels: Sequence[str]) -> bool:
    """Whether the levels are one text around a number whose order is certain, as in Week 2 and Week 12."""
    parts = [_NUMBER.split(level.casefold()) for level in levels]
    if len({len(part) for part in parts}) > 1 or len({_text_key(level)[0] for level in levels}) < len(levels):
        return False
    varying = [i for i, column in enumerate(zip(*parts)) if len(set(column)) > 1]
    if len(varying) != 1 or not varying[0] % 2:
        return not varying
    could_be_decimals = re.search(r"(^|[\s0-9])[.,]$", "".join(parts[0][: varying[0]]))  # T0.5 and T0.25
    return not could_be_decimals or len({len(part[varying[0]]) for part in parts}) == 1


def ordinals(one: Array, other: Array, date_order: str | None, decimal: str | None) -> tuple[Array, Array]:
    """Two arrays of strings as numbers that are in the same order, and NaN where they are empty."""
    sides = [np.unique(side, return_inverse=True) for side in (one, other)]
    values = _magnitudes([own[own != ""].tolist() for own, _ in sides], date_order, decimal)
    first, second = (np.append([np.nan] * (len(own) - len(x)), x)[codes] for (own, codes), x in zip(sides, values))
    return first, second


def _magnitudes(sides: list[list[str]], date_order: str | None, decimal: str | None) -> list[Array]:
    cells = [np.array([text.encode() for text in side], "S") for side in sides]
    numbers = [read_numbers(own, np.zeros(len(own), bool), decimal, None).values for own in cells]
    if not np.isnan(np.concatenate(numbers)).any():
        return numbers
    zones = all(re.search(r":[0-9.]+(Z|[-+][0-9:]+)$", side[0]) for side in sides if side)
    readings = [date_readings(side, date_order, zones) if side else [np.zeros(0)] for side in sides]
    if all(readings):
        for side, own in zip(sides, readings):
            if (doubtful := own[0] != own[-1]).any():
                example = side[doubtful.argmax()]
                raise SpecError(f"{example} could be day/month or month/day. Set `data.dates` to dmy or mdy.")
        return [own[0] for own in readings]
    levels = sorted({*sides[0], *sides[1]}, key=_text_key)
    if not (differ_by_a_number(levels) or any(all(map(form.fullmatch, levels)) for form in _ORDERED)):
        raise SpecError(
            f"< and > need numbers, dates, or text that differs only by a number, and here are {listing(levels, 5)}. "
            'List the levels that are wanted, as in: Dose in ["mid", "high"].'
        )
    rank = {level: i for i, level in enumerate(levels)}
    return [np.array([rank[level] for level in side], float) for side in sides]


def similar_levels(name: str, levels: Sequence[str]) -> list[Notice]:
    """A warning of pairs that differ only in case, spacing, the width of characters, or a final . or .0."""
    plain = unicodedata.normalize("NFKC", "\0".join([*levels, ""])).casefold()
    keys = re.sub(r"\s+|\.0?(?=\0)", "", plain).split("\0")[:-1]
    if len(set(keys)) == len(keys):
        return []
    first: dict[str, str] = {}
    pairs = [
        f"'{seen}' and '{level}'" for key, level in zip(keys, levels) if (seen := first.setdefault(key, level)) != level
    ]
    message = (
        f"'{name}' has levels that differ only in case or form: {listing(pairs, 3)}. They are kept apart; if they are "
        f"the same, merge them under `factors.{name}.recode`."
    )
    return [Notice("similar_levels", message)]
