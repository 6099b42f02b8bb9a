"""Factors, and the natural order of their levels: numbers and dates by value, text with V2 before V10."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, renumber
from lmmcli.dataset.dates import date_readings, has_zone, is_time_of_day
from lmmcli.dataset.numbers import read_numbers
from lmmcli.errors import SpecError, listing

# A number within text. A minus counts at the start of a word. V1.10 and 1.10.2 are numberings, and not decimals.
_MINUS = r"(?<!\S)-"
_DECIMAL = r"(?<![\w.])[0-9]+\.[0-9]+(?![.0-9]*\.[0-9])"
_NUMBER = re.compile(rf"((?:{_MINUS})?(?:{_DECIMAL}|[0-9]+))")

_SORTED_DIGITS = 30  # on each side of the point: more than any identifier has
_REVERSED_DIGITS = str.maketrans("0123456789", "9876543210")
_SORT_AS_TEXT = [re.compile(form) for form in (r"\d{4}-\d\d", r"\d\d:\d\d", r"\d\d:\d\d:\d\d")]  # months, clock times


class Factor(NamedTuple):
    codes: Array  # -1 where missing
    levels: Sequence[str]
    reference: str | None = None  # as the spec gives it

    @property
    def size(self) -> int:
        return len(self.levels)

    def take(self, rows: Array | slice) -> "Factor":
        """Return the factor on these rows, without the levels that they lack. None of the rows may be missing."""
        codes, present = renumber(self.codes[rows], self.size)
        levels = self.levels if len(present) == self.size else [self.levels[i] for i in present.tolist()]
        return Factor(codes, levels, self.reference)


def distinct(cells: Array) -> tuple[Array, Array]:
    """Return the distinct ones among (n,) cells of bytes, and each cell's position among them."""
    if cells.itemsize > 8:
        return _distinct_in_runs(cells)
    as_integers = cells.astype("S8").view(np.uint64)  # these sort much faster
    found, codes = _distinct_in_runs(as_integers)
    return found.view("S8"), codes


def _distinct_in_runs(keys: Array) -> tuple[Array, Array]:
    """Return the distinct keys, and each key's position among them.

    A group's rows mostly follow each other, so only the first of each run is sorted.
    """
    run_starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    run_lengths = np.diff(run_starts, append=len(keys))
    found, codes = np.unique(keys[run_starts], return_inverse=True)
    return found, codes.repeat(run_lengths)


def natural_order(levels: list[str], numbers: Array, date_order: str | None) -> Array:
    """Return the positions of the levels, in order. `numbers` holds their values, NaN for text."""
    if np.isnan(numbers).any():
        readings = date_readings(levels, date_order)
        if not readings:
            return np.array(sorted(range(len(levels)), key=lambda i: natural_key(levels[i])), np.intp)
        numbers = readings[0]
    return np.lexsort((np.array(levels), numbers))


def natural_key(level: str) -> tuple[str, str]:
    """Return a key that sorts text ignoring case, with V2 before V10."""
    return _sortable_text(level), level


def _sortable_text(level: str) -> str:
    """Return the level without case, and with its numbers written so that they sort as text by their values."""
    return _NUMBER.sub(_sortable_number, level.casefold())


def _sortable_number(match: re.Match[str]) -> str:
    number = match.group()
    whole, _, fraction = number.removeprefix("-").partition(".")
    digits = whole.zfill(_SORTED_DIGITS) + fraction.ljust(_SORTED_DIGITS, "0")
    if number.startswith("-"):
        return "-" + digits.translate(_REVERSED_DIGITS)
    return digits


def differ_by_a_number(levels: Sequence[str]) -> bool:
    """Return whether the levels are one text around a number whose order is certain, as in Week 2 and Week 12."""
    if len({_sortable_text(level) for level in levels}) < len(levels):
        return False
    parts = [_NUMBER.split(level.casefold()) for level in levels]  # text at even positions, numbers at odd ones
    if len({len(part) for part in parts}) > 1:
        return False
    varying = [i for i, column in enumerate(zip(*parts)) if len(set(column)) > 1]
    if not varying:
        return True
    position = varying[0]
    if len(varying) > 1 or position % 2 == 0:
        return False
    text_before = "".join(parts[0][:position])
    could_be_decimals = re.search(r"(^|[\s0-9])[.,]$", text_before)  # T0.5 and T0.25
    equally_long = len({len(part[position]) for part in parts}) == 1
    return equally_long or not could_be_decimals


def ordinals(one: Array, other: Array, date_order: str | None, decimal: str | None) -> tuple[Array, Array]:
    """Return two arrays of strings as numbers that are in the same order, and NaN where they are empty."""
    sides = [np.unique(side, return_inverse=True) for side in (one, other)]
    filled = [texts[texts != ""].tolist() for texts, _ in sides]
    results = []
    for (texts, codes), magnitudes in zip(sides, _magnitudes(filled, date_order, decimal)):
        values = np.full(len(texts), np.nan)
        values[texts != ""] = magnitudes
        results.append(values[codes])
    return results[0], results[1]


def _magnitudes(sides: list[list[str]], date_order: str | None, decimal: str | None) -> list[Array]:
    """Return the two sides of a comparison as numbers, or else as dates, or else as ranks."""
    numbers = [_as_numbers(side, decimal) for side in sides]
    if not np.isnan(np.concatenate(numbers)).any():
        return numbers
    return _as_days(sides, date_order) or _as_ranks(sides)


def _as_numbers(texts: list[str], decimal: str | None) -> Array:
    cells = np.array([text.encode() for text in texts], "S")
    return read_numbers(cells, np.zeros(len(cells), bool), decimal, None).values


def _as_days(sides: list[list[str]], date_order: str | None) -> list[Array] | None:
    firsts = [side[0] for side in sides if side]
    if len(set(map(is_time_of_day, firsts))) > 1:
        return None
    zones = all(map(has_zone, firsts))
    readings_of_sides = [date_readings(side, date_order, zones) if side else [np.zeros(0)] for side in sides]
    if not all(readings_of_sides):
        return None
    for side, readings in zip(sides, readings_of_sides):
        doubtful = readings[0] != readings[-1]
        if doubtful.any():
            example = side[doubtful.argmax()]
            raise SpecError(f"{example} could be day/month or month/day. Set `data.dates` to dmy or mdy.")
    return [readings[0] for readings in readings_of_sides]


def _as_ranks(sides: list[list[str]]) -> list[Array]:
    levels = sorted({level for side in sides for level in side}, key=natural_key)
    sorts_as_text = any(all(map(form.fullmatch, levels)) for form in _SORT_AS_TEXT)
    if not (sorts_as_text or differ_by_a_number(levels)):
        raise SpecError(
            f"< and > need numbers, dates, or text that differs only by a number, and here are {listing(levels, 5)}. "
            'List the levels that are wanted, as in: Dose in ["mid", "high"].'
        )
    rank = {level: i for i, level in enumerate(levels)}
    return [np.array([rank[level] for level in side], float) for side in sides]
