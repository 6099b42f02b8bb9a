"""Read text as dates, and say where day and month could be either way round."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from lmmcli.arrays import Array

_DAY_FIRST = ["%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%d.%m.%y"]
_DATES = {
    "": ["%Y-%m-%d", "%Y/%m/%d", "%d%b%Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"],
    "dmy": _DAY_FIRST,
    "mdy": [form.replace("%d", "%_").replace("%m", "%d").replace("%_", "%m") for form in _DAY_FIRST if "." not in form],
}
_CLOCKS = [""] + [
    gap + clock + zone for zone in ("", "%z") for gap in " T" for clock in ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f")
]


def date_readings(levels: Sequence[str], order: str | None, zones: bool = True) -> list[Array]:
    """The levels as days: no reading if they are not dates, and two if day and month could be either way round.

    Without `zones`, a time is what its own clock showed.
    """
    if not levels or not all(len(level) > 5 and level[-1] in "0123456789Z" for level in levels):
        return []
    readings = []
    for kind in ["", order] if order else _DATES:
        forms = [date + clock for date in _DATES[kind] for clock in _CLOCKS]
        days = []
        for level in levels:
            if (day := _day(level, forms, zones)) is None:
                break
            days.append(day)
        else:
            readings.append(np.array(days))
    return readings


def _day(text: str, forms: list[str], zones: bool) -> float | None:
    for position, form in enumerate(forms):
        try:
            moment = datetime.strptime(text, form)
        except ValueError:
            continue
        forms.insert(0, forms.pop(position))
        offset = moment.utcoffset() if zones else None
        seconds = (moment.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds()
        return (seconds - (offset.total_seconds() if offset else 0)) / 86400
    return None
