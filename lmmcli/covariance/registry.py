"""The patterns that a spec can name. A new one is a subclass of Pattern, and an entry here."""

from lmmcli.covariance import linear, serial
from lmmcli.covariance.pattern import Pattern

_PATTERNS: list[type[Pattern]] = [
    linear.Independent,
    linear.CompoundSymmetry,
    serial.AutoRegressive,
    serial.AutoRegressiveInTime,
    linear.Toeplitz,
    linear.Banded,
    linear.Unstructured,
]
STRUCTURES = {pattern.name: pattern for pattern in _PATTERNS}
