"""The table of a trial: at each visit, the n and LS-mean of two arms, and their difference."""

import math
from collections.abc import Sequence
from typing import Any

from lmmcli.analyses.account import Run, View
from lmmcli.analyses.means.differences.tables import DIFFERENCES, is_adjusted
from lmmcli.analyses.means.lsmeans.tables import LSMEANS
from lmmcli.analyses.means.wording import name_of_ratio
from lmmcli.analyses.points import Value
from lmmcli.tables import Declaration, Table, is_null

_Row = dict[str, Any]
_Cell = frozenset[tuple[str, Value]]  # the value of each variable

_AGREEMENT = 1e-6  # in standard errors: a difference that is farther from that of the means has other weights
_COPIED = ("estimate", "std_error", "lower", "upper", "p")


def by_visit(run: Run, notes: Sequence[str]) -> list[View]:
    """Return a view for each request that compares levels with one other within slices.

    A request gets none unless the result has the LS-means of those levels.
    """
    requests: dict[tuple[str | None, str], list[_Row]] = {}
    for row in run.rows(DIFFERENCES):
        if (row["by"] or row["at"]) and not row["slope"] and not row.get("category"):
            requests.setdefault((row["name"], row["term"]), []).append(row)
    means = _means_by_cell(run) if requests else {}
    views = [_view(run, rows, means, notes) for rows in requests.values() if len({row["level2"] for row in rows}) == 1]
    return [view for view in views if view]


def _within(run: Run, row: _Row) -> dict[str, Value]:
    return run.slices.get(row["by"], {}) | run.slices.get(row["at"], {})


def _means_by_cell(run: Run) -> dict[_Cell, _Row]:
    """Return the rows of LS-means. Those of `arm` within `visit` and those of `arm:visit` serve alike."""
    return {frozenset(row["cell"].items()): row for row in reversed(run.rows(LSMEANS)) if not row["slope"]}


def _view(run: Run, rows: list[_Row], means: dict[_Cell, _Row], notes: Sequence[str]) -> View | None:
    lines = []
    for row in rows:
        within = _within(run, row).items()
        first, second = (means.get(frozenset([*within, (row["term"], row[side])])) for side in ("level1", "level2"))
        if first is None or second is None or not _is_difference(row, first, second):
            return None
        line = {"by": row["by"], "at": row["at"], "level": row["level1"]}
        line |= {"n1": first["n"], "estimate1": first["estimate"], "n2": second["n"], "estimate2": second["estimate"]}
        line |= {name: row[name] for name in _COPIED}
        if (
            not (run.settings.distribution.is_gaussian or row.get("ratio") is None)
            and first.get("back_estimate") is not None
        ):
            line |= {"estimate1": first["back_estimate"], "estimate2": second["back_estimate"], "std_error": None}
            line |= {"estimate": row["ratio"], "lower": math.exp(row["lower"]), "upper": math.exp(row["upper"])}
        if is_adjusted([row]):
            line["p_adjusted"] = row["p_adjusted"]
        line |= {
            name: row[name] for name in ("p_across", "adjust", "alternative", "margin", "confidence") if name in row
        }
        lines.append(line)
    names = dict.fromkeys(name for line in lines for name in line)
    table: Table = {name: [line.get(name) for line in lines] for name in names}
    control = rows[0]["level2"]
    arm = ""
    if len(set(table["level"])) == 1:
        arm = f"{table.pop('level')[0]} "
    headings = {"n1": f"{arm}n", "estimate1": f"{arm}LS-mean", "n2": f"{control} n", "estimate2": f"{control} LS-mean"}
    is_ratio = all(line["std_error"] is None for line in lines)
    headings |= {"estimate": name_of_ratio(run) if is_ratio else "Difference", "level": rows[0]["term"]}
    declaration = Declaration(
        name="visits",
        title=f"{arm or rows[0]['term'] + ' '}against {control}",
        keys=("by", "at"),
        values=tuple(table),
        hidden=() if "p_adjusted" in table else ("adjust",),
        in_title=DIFFERENCES.in_title,
    )
    notes = [*notes, "n counts the rows used. The limits are not adjusted."]
    return View(declaration, table, notes, headings=headings, leads=True)


def _is_difference(row: _Row, first: _Row, second: _Row) -> bool:
    if is_null(row["estimate"]) or is_null(first["estimate"]) or is_null(second["estimate"]):
        return True
    expected = first["estimate"] - second["estimate"]
    error = 0 if is_null(row["std_error"]) else row["std_error"]
    return math.isclose(row["estimate"], expected, abs_tol=_AGREEMENT * error)
