"""Turn the values that typed sources store into cells. A date becomes ISO text, which has one reading."""

import datetime
import math
from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells, spell
from lmmcli.dataset.readers.encodings import plain_text
from lmmcli.dataset.sheet import require_short

LARGEST_EXACT_INTEGER = 2**53  # of a float; longer identifiers keep their digits as text


def cells_of_values(name: str, values: Sequence[Any], declared: bool = True) -> Cells:
    """Return the cells of Python objects of any types, with None or "" for a gap."""
    is_float = np.fromiter((type(value) is float for value in values), bool, len(values))
    if is_float.all():
        return Cells(numbers=np.array(values, float))
    objects = np.fromiter(values, object, len(values))
    numbers = np.full(len(values), np.nan)
    numbers[is_float] = objects[is_float]

    # The others repeat a good deal, so each is converted once. The type is in the key since True == 1.
    code_of: dict[tuple[type, Any], int] = {(str, ""): 0}
    codes = np.zeros(len(values), np.intp)
    codes[~is_float] = [code_of.setdefault((type(value), value), len(code_of)) for value in objects[~is_float]]
    converted = [_text_and_number(value) for _, value in code_of]
    texts = [text.encode(errors="replace") for text, _ in converted]
    require_short(name, max(map(len, texts)))
    numbers[~is_float] = np.array([number for _, number in converted])[codes[~is_float]]
    if not any(texts):
        return Cells(numbers=numbers)
    return Cells(np.array(texts, "S")[codes], None if np.isnan(numbers).all() else numbers, declared)


def text_of(value: Any) -> str:
    """Return one value as a name or a label."""
    text, number = _text_and_number(value)
    return text if text or math.isnan(number) else spell(number)


def _text_and_number(value: Any) -> tuple[str, float]:
    if isinstance(value, str):
        return plain_text(value).strip(), np.nan
    if value is None:
        return "", np.nan
    if isinstance(value, bool | np.bool_):
        return str(value), np.nan
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00"), np.nan
    if isinstance(value, datetime.timedelta):
        return "", value / datetime.timedelta(days=1)
    if isinstance(value, Integral) and abs(int(value)) > LARGEST_EXACT_INTEGER:
        return str(value), float(value)
    if isinstance(value, np.floating):
        return "", float(str(value))  # see `widen`
    if isinstance(value, Decimal) and value == value.to_integral_value() and value.is_finite():
        return _text_and_number(int(value))
    if isinstance(value, Real | Decimal):
        return "", float(value)
    if isinstance(value, bytes):
        return _text_and_number(value.decode(errors="backslashreplace"))
    return str(value).strip(), np.nan


def widen(narrow: Array) -> Array:
    """Return floats of 32 bits or fewer as the shortest decimals that they stand for.

    So 0.2 becomes 0.2, and not 0.200000003.
    """
    exact = narrow.astype(float)
    fewest_digits = np.finfo(narrow.dtype).precision  # any decimal this short survives; three more name any value
    result = exact
    with np.errstate(all="ignore"):  # zeros, gaps and infinities match no rounding, and stay
        exponent = np.floor(np.log10(np.abs(exact)))
        for digits in range(fewest_digits + 3, fewest_digits - 1, -1):
            decimals = digits - 1 - exponent
            scale = 10.0 ** np.abs(decimals)  # exact, which 10 to a negative power is not
            rounded = np.where(decimals > 0, np.rint(exact * scale) / scale, np.rint(exact / scale) * scale)
            result = np.where(rounded.astype(narrow.dtype) == narrow, rounded, result)
    return result


def cells_of_moments(moments: Array) -> Cells:
    """Return the cells of (n,) datetime64 values, with NaT for a gap."""
    found, codes = np.unique(moments, return_inverse=True)
    texts = np.datetime_as_string(found, unit="us").tolist()
    short = [text.replace("T", " ").removesuffix(".000000").removesuffix(" 00:00:00") for text in texts]
    spellings = np.array(short, "S")
    spellings[np.isnat(found)] = b""
    return Cells(spellings[codes], declared=True)
