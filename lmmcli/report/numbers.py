"""Numbers and text as people read them."""

import math
from collections.abc import Sequence
from typing import Any

from lmmcli.errors import printable
from lmmcli.tables import is_null

_DECIMALS = {
    "minus2loglik": 2,
    "aic": 2,
    "bic": 2,
    "aic_sas": 2,
    "bic_nlme": 2,
    "t": 2,
    "chi_sq": 2,
    "correlation": 3,
    "rejection_rate": 3,
}


def p_value(p: float) -> str:
    return f"{p:.4f}" if p >= 0.001 else f"{p:.1e}" if p > 1e-300 else "<1e-300"


def number(x: float, digits: int = 4) -> str:
    """At least this many significant digits, without an exponent where that is short."""
    if x == 0 or not 1e-4 <= abs(x) < 1e12:
        return f"{x:.{digits - 1}e}" if x else "0"
    return f"{x:.{max(0, digits - 1 - math.floor(math.log10(abs(x))))}f}"


def decimals_for(values: Sequence[Any], digits: int = 3) -> int | None:
    """Decimals that give the smallest of the values this many digits, or None if they span too much for one format."""
    sizes = [abs(x) for x in values if isinstance(x, float) and not is_null(x) and x]
    if not sizes:
        return 0
    decimals = max(0, digits - 1 - math.floor(math.log10(min(sizes))))
    return decimals if decimals <= 7 and max(sizes) < 1e13 and max(sizes) < 1e5 * min(sizes) else None


def column_text(name: str, values: Sequence[Any], decimals: int | None) -> list[str]:
    """`decimals` is for the columns that have no format of their own."""

    def text(x: Any) -> str:
        if is_null(x):
            return ""
        if isinstance(x, bool):
            return "yes" if x else "no"
        if not isinstance(x, float):
            return printable(str(x))
        if name == "p" or name.startswith("p_"):
            return p_value(x)
        if name in ("alpha", "margin"):
            return f"{x:g}"
        places = (
            1 if name in ("df", "den_df") else (2 if x >= 0.1 else 4) if name == "f" else _DECIMALS.get(name, decimals)
        )
        return number(x) if places is None else f"{x:z.{places}f}"

    return [text(x) for x in values]
