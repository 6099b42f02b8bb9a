"""Statistical packages store a date as a count since their own epoch. Only the column's display format says so."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.readers.values import cells_of_moments, cells_of_values

_DAY = 86_400_000  # in milliseconds, like all steps here: a float does not hold these counts much more finely
_SECOND = 1000
# A count outside these is no date, whatever its format. The last day of 9999 is the usual mark of "no end".
_ALL_DATES = np.array(["0001-01-01", "10000-01-01"], "datetime64[ms]")


class Calendar(NamedTuple):
    epoch: str
    steps: dict[str, int]  # for each pattern of date formats, what one count stands for
    clocks: str | None  # the pattern of formats that show seconds as a time of day


_SAS_DATES = (
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|WEEKDAY|WEEK[UVW]|YEAR|YYMON"
    "|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|(B|E|IS)8601DA|NLDATE[A-Z]*"
    "|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_MOMENTS = "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)|NLDATM[A-Z]*|EURDFDT"
_WIDTH = r"[0-9]*\.?[0-9]*"

SAS = Calendar(
    "1960-01-01",
    {f"({_SAS_DATES}){_WIDTH}": _DAY, f"({_SAS_MOMENTS}){_WIDTH}": _SECOND},
    f"(TIME|TIMEAMPM|HHMM|TOD|NLTIME|(B|E|IS)8601T[MXZ]){_WIDTH}",
)
SPSS = Calendar("1582-10-14", {f"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR){_WIDTH}": _SECOND}, f"TIME{_WIDTH}")
STATA = Calendar("1960-01-01", {"%-?T?D.*": _DAY, "%-?TC.*": 1}, None)


def cells_in_format(counts: Array, display_format: str, calendar: Calendar) -> Cells:
    """Return (n,) numbers as the cells that their display format calls for.

    These are dates, seconds that are spelled as times of day, or the numbers as they are.
    """
    display_format = display_format.strip().upper()
    if not display_format:
        return Cells(numbers=counts)
    known = ~np.isnan(counts)
    first, end = (_ALL_DATES - np.datetime64(calendar.epoch)).astype(float)
    for pattern, step in calendar.steps.items():
        are_dates = ((first / step <= counts[known]) & (counts[known] < end / step)).all()
        if are_dates and re.fullmatch(pattern, display_format):
            spans = np.full(len(counts), np.timedelta64("NaT", "ms"))
            spans[known] = np.rint(counts[known] * step).astype(np.int64)
            return cells_of_moments(np.datetime64(calendar.epoch) + spans)
    if calendar.clocks and re.fullmatch(calendar.clocks, display_format):
        return _clock_times(counts)
    return Cells(numbers=counts)


def _clock_times(seconds: Array) -> Cells:
    found, codes = np.unique(seconds, return_inverse=True)
    known = found[~np.isnan(found)]
    if not len(known) or known[0] < 0 or known[-1] >= _DAY / _SECOND:
        return Cells(numbers=seconds)
    clocks = [(datetime.datetime.min + datetime.timedelta(seconds=value)).time() for value in known.tolist()]
    return cells_of_values("", [*clocks, None]).take(codes)._replace(numbers=seconds)  # a gap sorts last
