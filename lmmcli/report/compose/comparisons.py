"""The comparisons that a result makes, in one form, whether they come from `differences` or from `contrasts`."""

import math
from typing import Any, NamedTuple

from lmmcli.analyses.means.differences.visits import by_request, is_same_test
from lmmcli.batch.results import Result
from lmmcli.report.compose.style import Style
from lmmcli.report.numbers import column_texts
from lmmcli.report.significance import deciding_p
from lmmcli.tables import is_null, records

Row = dict[str, Any]
_SHOWN = (
    "estimate",
    "std_error",
    "lower",
    "upper",
    "lower_adjusted",
    "upper_adjusted",
    "ratio",
    "ratio_lower",
    "ratio_upper",
)


class Comparison(NamedTuple):
    """The limits are adjusted where its p is, and all three numbers are ratios where it has any."""

    row: Row
    values: tuple[float, ...]  # the estimate and its limits
    texts: tuple[str, ...]  # the same, as its table prints them
    confidence: float
    named: str | None = None  # the contrast that is this very difference

    @property
    def is_ratio(self) -> bool:
        return not is_null(self.row.get("ratio"))

    @property
    def p(self) -> float | None:
        return deciding_p(self.row)[1]

    @property
    def is_significant(self) -> bool:
        return self.p is not None and self.p < 1 - self.confidence

    @property
    def within(self) -> str:
        category = self.row.get("category") and f"category {self.row['category']}"
        return ", ".join(filter(None, [self.row["by"], self.row["at"], category]))

    @property
    def subject(self) -> str:
        """What is compared, without its slice."""
        row = self.row
        if "contrast" not in row:
            return row["name"]
        pair = f"{row['level1']} / {row['level2']}" if self.is_ratio and row["level1"] else row["contrast"]
        return ": ".join(filter(None, [self.named or row["name"], pair]))

    @property
    def name(self) -> str:
        return f"{self.subject} at {self.within}" if self.within else self.subject


def comparisons_of(result: Result, confidence: float, style: Style) -> tuple[list[Comparison], list[Comparison]]:
    """Return the result's contrasts of one row, and its differences. Those without an estimate are left out."""
    differences = _of_table(result, "differences", confidence, style)
    contrasts = []
    for contrast in _of_table(result, "contrasts", confidence, style):
        same = next((one for one in differences if is_same_test(contrast.row, one.row)), None)
        contrasts.append(same._replace(named=contrast.row["name"]) if same else contrast)
    return contrasts, differences


def _of_table(result: Result, name: str, confidence: float, style: Style) -> list[Comparison]:
    found = []
    for rows in by_request(records(result.tables.get(name, {}))):
        columns = {column: [row.get(column) for row in rows] for column in _SHOWN}
        texts = dict(zip(columns, column_texts(columns, "column", of_estimates=style.decimals)))
        for i, row in enumerate(rows):
            keys = ("estimate", "lower", "upper")
            if not is_null(row.get("ratio")):
                keys = ("ratio", "ratio_lower", "ratio_upper")
            elif not is_null(row.get("p_adjusted")):
                keys = ("estimate", "lower_adjusted", "upper_adjusted")
            if not is_null(row["estimate"]):
                values = tuple(math.nan if is_null(row[key]) else row[key] for key in keys)
                found.append(
                    Comparison(row, values, tuple(texts[key][i] for key in keys), row.get("confidence") or confidence)
                )
    return found
