"""Numbers and text as people read them. A column's name means the same in every table, and so does its format."""

import math
import re
import statistics
from collections.abc import Callable, Sequence
from typing import Any

from lmmcli.errors import printable
from lmmcli.tables import Rounding, is_null

PFormat = Callable[[float], str]

_FIXED_DECIMALS = {
    "minus2loglik": 2,
    "aic": 2,
    "bic": 2,
    "aic_sas": 2,
    "bic_nlme": 2,
    "aicc": 2,
    "bic_sas": 2,
    "delta": 2,
    "weight": 3,
    "share": 3,
    "t": 2,
    "chi_sq": 2,
    "df": 1,
    "den_df": 1,
    "correlation": 3,
    "explained": 3,
    "agreement": 2,
    "rejection_rate": 3,
}
_AS_TYPED = ("alpha", "margin", "confidence")  # these come from the spec
_ON_THE_SCALE_OF_THE_ERROR = (
    "estimate",
    "std_error",
    "lower",
    "upper",
    "lower_adjusted",
    "upper_adjusted",
    "prediction_lower",
    "prediction_upper",
    "cond_sd",
    "coefficient",
    "estimate1",
    "estimate2",
)
_RATIOS = ("ratio", "ratio_lower", "ratio_upper")
_TRANSFORMED_BACK = ("back_estimate", "back_lower", "back_upper", "back_estimate1", "back_estimate2")
_ESTIMATES = (*_ON_THE_SCALE_OF_THE_ERROR, *_RATIOS, *_TRANSFORMED_BACK)

_SMALL_P = 0.001  # below this, four decimals would show one digit or none
_SMALLEST_PRINTED_P = 0.0001
_TINY_P = 1e-300  # below this, underflow sets in
_SMALL_F = 0.1  # below this, two decimals would show one digit or none
_PLAIN_RANGE = (1e-4, 1e12)  # outside it, a number is shorter with an exponent
# A column shares its decimals only within these bounds. Beyond them it would be too wide, or show digits of noise.
_MOST_DECIMALS = 7
_LARGEST = 1e13
_WIDEST_RATIO = 1e5
_NEGLIGIBLE = 1e-3  # of the largest in a column: a smaller value earns the column few more decimals
_BACKTICKED = re.compile(r"(?<!\w)`([^`]+)`(?!\w)")


def without_backticks(text: str) -> str:
    """Return a formula or a sentence with its names as tables show them, and not as they must be typed."""
    return _BACKTICKED.sub(r"\1", text)


def printed_p(p: float) -> str:
    """Format p as journals print it."""
    return f"{p:.4f}" if p >= _SMALLEST_PRINTED_P else f"<{_SMALLEST_PRINTED_P}"


def p_value(p: float) -> str:
    if p >= _SMALL_P:
        return f"{p:.4f}"
    if p > _TINY_P:
        return f"{p:.1e}"
    return f"<{_TINY_P}"


def number(x: float, digits: int = 4) -> str:
    """Format x with at least this many significant digits, without an exponent where that is short."""
    if x == 0:
        return "0"
    low, high = _PLAIN_RANGE
    if low <= abs(x) < high:
        return f"{x:.{_decimals_to_show(x, digits)}f}"
    return f"{x:.{digits - 1}e}"


def _decimals_to_show(x: float, digits: int) -> int:
    return max(0, digits - 1 - math.floor(math.log10(abs(x))))


def column_texts(
    columns: dict[str, list[Any]],
    rounding: Rounding,
    p_format: PFormat = p_value,
    of_all: int | None = None,
    of_estimates: int | None = None,
) -> list[list[str]]:
    """Return the cells of each column of a table. Any decimals that are given take the place of the rounding."""
    decimals = _decimals(columns, rounding) if of_all is None else dict.fromkeys(columns, of_all)
    if of_estimates is not None and of_all is None:
        decimals |= dict.fromkeys(columns if rounding == "table" else _ESTIMATES, of_estimates)
    return [[_text(name, value, decimals[name], p_format) for value in column] for name, column in columns.items()]


def _text(name: str, value: Any, decimals: int | None, p_format: PFormat) -> str:
    """Format one value of the named column.

    `decimals` is for a column whose name has no format. With None, the value is rounded by itself.
    """
    if is_null(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return printable(str(value))
    if name == "p" or name.startswith("p_"):
        return p_format(value)
    if name in _AS_TYPED:
        return f"{value:g}"
    if name == "f":
        decimals = 2 if value >= _SMALL_F else 4
    decimals = _FIXED_DECIMALS.get(name, decimals)
    return number(value) if decimals is None else f"{value:z.{decimals}f}"


def _decimals(columns: dict[str, list[Any]], rounding: Rounding) -> dict[str, int | None]:
    if rounding == "value":
        return dict.fromkeys(columns)
    if rounding == "table":
        sizes = [size for column in columns.values() for size in _sizes(column) if size]
        return dict.fromkeys(columns, _column_decimals(sizes, "median"))
    decimals = {name: _column_decimals(_sizes(column), rounding) for name, column in columns.items()}
    errors = _sizes(columns.get("std_error", ()))
    if any(errors):  # estimates and limits are shown to the precision of their standard errors
        largest = max(_sizes(columns.get("estimate", ())), default=0.0)
        shared = _shared_decimals(errors) if largest < _LARGEST else None
        decimals |= dict.fromkeys(_ON_THE_SCALE_OF_THE_ERROR, shared)
    for names in (_RATIOS, _TRANSFORMED_BACK):  # each value has the decimals of its limits
        of_all = [value for name in names for value in columns.get(name, ())]
        decimals |= dict.fromkeys(names, _column_decimals(_sizes(of_all), rounding))
    return decimals


def _sizes(column: Sequence[Any]) -> list[float]:
    return [abs(value) for value in column if isinstance(value, float) and not is_null(value)]


def _column_decimals(sizes: list[float], rounding: Rounding) -> int | None:
    if not sizes:
        return 0
    if rounding == "median":
        return _shared_decimals([statistics.median(sizes)])
    floor = _NEGLIGIBLE * max(sizes)
    digits = 3 if len(sizes) > 1 else 4
    decimals = _shared_decimals([size for size in sizes if size > floor], digits)
    if decimals is not None and any(_NEGLIGIBLE * floor < size <= floor for size in sizes):  # small, but no noise
        return max(decimals, min(_decimals_to_show(floor, 2), _MOST_DECIMALS))
    return decimals


def _shared_decimals(sizes: list[float], digits: int = 3) -> int | None:
    """Return the decimals that give the smallest size this many digits.

    Return None if the sizes span too much for one format.
    """
    sizes = [size for size in sizes if size > 0]
    if not sizes:
        return 0
    decimals = _decimals_to_show(min(sizes), digits)
    if decimals > _MOST_DECIMALS or max(sizes) >= min(_LARGEST, _WIDEST_RATIO * min(sizes)):
        return None
    return decimals
