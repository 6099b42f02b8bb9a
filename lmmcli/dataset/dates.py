"""Read text as dates and times of day, and say where day and month could be either way round."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array

_CERTAIN = ""  # the order of forms that have only one reading
_DATE_FORMS = {
    _CERTAIN: [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"),
        *("%d%b%Y", "%d%b%y", "%d-%b-%Y", "%d-%b-%y", "%d/%b/%Y", "%d %b %Y", "%d %b %y", "%d %B %Y", "%d-%B-%Y"),
        *("%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y", "%A, %B %d, %Y", "%A, %d %B %Y"),
    ],
    "dmy": ["%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%d.%m.%y"],
    "mdy": ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y"],
}
# Every form has one of these shapes. Trying them all on other text would be slow.
_LIKE_A_DATE = re.compile(r"[0-9][-/. ]\w+[-/. ][0-9]|[0-9][A-Za-z]{3}[0-9]|[A-Za-z] [0-9]+,? [0-9]{4}")
_MOMENT = re.compile(
    r"""
    (?: (?P<date>[^:]{5,}?[0-9]) (?:,?\ +|[T:]) )?  # SAS joins date and time with a colon
    (?P<hour>[0-9]{1,2})
    (?: :(?P<minute>[0-5][0-9]) (?: :(?P<second>[0-5][0-9](?:[.,][0-9]+)?) )? )?
    (?: \ ?(?P<half>[AP])\.?M\.? )?
    (?: \ ?(?P<zone>Z|UTC|GMT|[-+][0-9]{2}(?::?[0-9]{2})?) )?
    """,
    re.VERBOSE | re.IGNORECASE,
)
_SECONDS_PER_DAY = 86400
_EPOCH = datetime(1970, 1, 1)


class _Moment(NamedTuple):
    date: str | None
    seconds: float  # since midnight
    zone_seconds: int | None  # ahead of UTC


def date_readings(levels: Sequence[str], order: str | None, zones: bool = True) -> list[Array]:
    """Return the levels as days: no reading if they are not dates, and two if day and month could be either way round.

    Times of day without a date are fractions of a day. Without `zones`, a time is what its own clock showed.
    """
    if not levels:
        return []
    if len(levels) > 1 and not date_readings(levels[:1], order):  # spares a long list of identifiers the rest
        return []
    moments = [_split(level) for level in levels]
    seconds = np.array([moment.seconds for moment in moments])
    if zones:
        seconds -= [moment.zone_seconds or 0 for moment in moments]
    dates = [moment.date for moment in moments if moment.date is not None]
    if not dates:
        return [seconds / _SECONDS_PER_DAY]
    if len(dates) < len(moments):
        return []
    readings = []
    for kind in [_CERTAIN, order] if order else _DATE_FORMS:
        if days := _days(dates, _DATE_FORMS[kind]):
            readings.append((np.array(days) * _SECONDS_PER_DAY + seconds) / _SECONDS_PER_DAY)
    return readings


def is_time_of_day(text: str) -> bool:
    """Return whether it is a time without a date."""
    return _split(text).date is None


def has_zone(text: str) -> bool:
    return _split(text).zone_seconds is not None


def _split(text: str) -> _Moment:
    """Split the text into its date, time of day and time zone.

    Text that does not end in a time of day is all date, or no date at all.
    """
    found = _MOMENT.fullmatch(text)
    if not found or not (found["minute"] or found["half"]):
        return _Moment(text, 0.0, None)
    hour = int(found["hour"])
    if hour > (12 if found["half"] else 24):
        return _Moment(text, 0.0, None)
    if found["half"]:
        hour %= 12  # 12 AM is midnight, and 12 PM noon
        if found["half"].upper() == "P":
            hour += 12
    second = float((found["second"] or "0").replace(",", "."))
    seconds = 3600 * hour + 60 * int(found["minute"] or 0) + second
    return _Moment(found["date"], seconds, _zone_seconds(found["zone"]) if found["zone"] else None)


def _zone_seconds(zone: str) -> int:
    if zone.isalpha():
        return 0
    digits = zone[1:].replace(":", "")
    seconds = 3600 * int(digits[:2]) + 60 * int(digits[2:] or 0)
    return -seconds if zone.startswith("-") else seconds


def _days(dates: list[str], forms: list[str]) -> list[int] | None:
    """Return the dates as days since 1970, or None unless each has one of the forms."""
    forms = list(forms)
    day_of = {}
    for date in dict.fromkeys(dates):
        day = _day(date, forms)
        if day is None:
            return None
        day_of[date] = day
    return [day_of[date] for date in dates]


def _day(date: str, forms: list[str]) -> int | None:
    """Return the date as days since 1970, or None if no form fits.

    The form that fits moves to the front, since the next date most likely has it too.
    """
    if not _LIKE_A_DATE.search(date):
        return None
    for position, form in enumerate(forms):
        try:
            moment = datetime.strptime(date, form)
        except ValueError:
            continue
        forms.insert(0, forms.pop(position))
        return (moment - _EPOCH).days
    return None
