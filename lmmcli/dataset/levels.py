"""Factors, and the natural order of their levels: numbers and dates by value, text with V2 before V10."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, renumber
from lmmcli.dataset.numbers import read_numbers
from lmmcli.errors import Notice, SpecError, listing

_DAY_FIRST = ["%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%d.%m.%y"]
_DATES = {
    "": ["%Y-%m-%d", "%Y/%m/%d", "%d%b%Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"],
    "dmy": _DAY_FIRST,
    "mdy": [form.replace("%d", "%_").replace("%m", "%d").replace("%_", "%m") for form in _DAY_FIRST if "." not in form],
}
_CLOCKS = [
    "",
    " %H:%M",
    " %H:%M:%S",
    "T%H:%M",
    "T%H:%M:%S",
    "T%H:%M:%SZ",
    "T%H:%M:%S%z",
    " %H:%M:%S.%f",
    " %H:%M:%S%z",
    " %H:%M:%S.%f%z",
]
_NUMBER = re.compile(r"((?<!\S)-?[0-9]+(?:\.[0-9]+)?|[0-9]+(?:\.[0-9]+)?)")  # within text; a minus starts a word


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


def date_readings(levels: Sequence[str], order: str | None) -> list[Array]:
    """The levels as days: no reading if they are not dates, and two if day and month could be either way round."""
    if not levels or not all(len(level) > 5 and level[-1] in "0123456789Z" for level in levels):
        return []
    readings = []
    for kind in ["", order] if order else _DATES:
        forms = [date + clock for date in _DATES[kind] for clock in _CLOCKS]
        days = []
        for level in levels:
            if (day := _day(level, forms)) is None:
                break
            days.append(day)
        else:
            readings.append(np.array(days))
    return readings


def _day(text: str, forms: list[str]) -> float | None:
    for position, form in enumerate(forms):
        try:
            moment = datetime.strptime(text, form)
        except ValueError:
            continue
        forms.insert(0, forms.pop(position))
        offset = moment.utcoffset()
        seconds = (moment.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds()
        return (seconds - (offset.total_seconds() if offset else 0)) / 86400
    return None


def ordinals(one: Array, other: Array, date_order: str | None, decimal: str | None) -> tuple[Array, Array]:
    """Two arrays of strings, both as numbers or both as days, and NaN where they are empty."""
    sides = [np.unique(side, return_inverse=True) for side in (one, other)]
    texts = [own[own != ""] for own, _ in sides]
    values = [read_numbers(np.strings.encode(own), np.zeros(len(own), bool), decimal, None).values for own in texts]
    if np.isnan(np.concatenate(values)).any():
        for i, own in enumerate(texts):
            readings = date_readings(own.tolist(), date_order) if len(own) else [np.zeros(0)]
            if not readings:
                raise SpecError(
                    f"< and > compare numbers with numbers and dates with dates, not text such as '{own[0]}'. List the "
                    'levels that are wanted, as in: Visit in ["V1", "V2"].'
                )
            if (readings[0] != readings[-1]).any():
                example = own[np.argmax(readings[0] != readings[-1])]
                raise SpecError(f"{example} could be day/month or month/day. Set `data.dates` to dmy or mdy.")
            values[i] = readings[0]
    first, second = (np.append([np.nan] * (len(own) - len(x)), x)[codes] for (own, codes), x in zip(sides, values))
    return first, second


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
    """Whether the levels are one text around a number, as in Week 2 and Week 12. V1.1 and V1.10 are not."""
    parts = [_NUMBER.split(level.casefold()) for level in levels]
    if len({len(part) for part in parts}) > 1 or len({_text_key(level)[0] for level in levels}) < len(levels):
        return False
    varying = [i for i, column in enumerate(zip(*parts)) if len(set(column)) > 1]
    return len(varying) <= 1 and all(i % 2 for i in varying)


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
