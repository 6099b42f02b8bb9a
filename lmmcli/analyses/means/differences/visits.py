"""The table of a trial: at each visit, the n and LS-mean of two arms, and their difference."""

import math
from collections.abc import Sequence
from typing import Any

from lmmcli.analyses.account import Run, View
from lmmcli.analyses.means.differences.tables import DIFFERENCES, is_adjusted
from lmmcli.analyses.means.lsmeans.tables import LSMEANS
from lmmcli.analyses.means.wording import name_of_ratio
from lmmcli.analyses.points import Value
from lmmcli.tables import Declaration, Table, is_null, records

_Row = dict[str, Any]
_Cell = frozenset[tuple[str, Value]]  # the value of each variable

_AGREEMENT = 1e-6  # in standard errors: a difference that is farther from that of the means has other weights
_COPIED = ("p_equivalence", "d", "d_lower", "d_upper", "note")
_SETTINGS = ("p_across", "adjust", "alternative", "margin", "confidence", "scale")
_SAME_TEST = 1e-9  # relative


def by_request(rows: Sequence[_Row]) -> list[list[_Row]]:
    """Return the rows of differences or of contrasts, in the sets that a report rounds together."""
    requests: dict[object, list[_Row]] = {}
    for row in rows:
        requests.setdefault((row["name"], row["term"]) if "contrast" in row else None, []).append(row)
    return list(requests.values())


def is_same_test(contrast: _Row, difference: _Row) -> bool:
    """Return whether a row of `contrasts` has nothing that this row of `differences` lacks."""
    if is_adjusted([difference]) or contrast.get("n_tests") not in (None, 1) or is_null(contrast["estimate"]):
        return False
    numbers: list[tuple[Any, Any]] = [
        (contrast.get(name), difference.get(name)) for name in ("estimate", "lower", "upper", "p", "p_across", "ratio")
    ]
    return all(
        is_null(one) == is_null(other) and (is_null(one) or math.isclose(one, other, rel_tol=_SAME_TEST))
        for one, other in numbers
    )


def by_visit(run: Run, rows: list[_Row], notes: Sequence[str]) -> View | None:
    """Return the view of one request, if it compares levels with one other within slices.

    It gets none unless the result has the LS-means of those levels.
    """
    first = rows[0]
    is_in_slices = (first["by"] or first["at"]) and not first["slope"] and not first.get("category")
    if not is_in_slices or len({row["level2"] for row in rows}) > 1:
        return None
    means = _means_by_cell(run)
    lines = []
    for row in rows:
        within = _within(run, row).items()
        cells = [(row.get("scale"), frozenset([*within, (row["term"], row[side])])) for side in ("level1", "level2")]
        one, other = map(means.get, cells)
        if one is None or other is None or not _is_difference(row, one, other):
            return None
        lines.append(_line(row, one, other) | {"contrast": contrast_names(run, row)})
    return _view(run, first, lines, notes)


def contrast_names(run: Run, difference: _Row) -> str | None:
    """Return the names of the contrasts that are this difference. A report shows them only here."""
    return (
        ", ".join(row["name"] for row in records(run.tables.get("contrasts", {})) if is_same_test(row, difference))
        or None
    )


def _within(run: Run, row: _Row) -> dict[str, Value]:
    return run.slices.get(row["by"], {}) | run.slices.get(row["at"], {})


def _means_by_cell(run: Run) -> dict[tuple[str | None, _Cell], _Row]:
    """Return the rows of LS-means, by scale and cell. Those of `arm` within `visit` and of `arm:visit` serve alike."""
    rows = [row for row in reversed(run.rows(LSMEANS)) if not row["slope"]]
    return {(row.get("scale"), frozenset(row["cell"].items())): row for row in rows}


def _line(row: _Row, one: _Row, other: _Row) -> _Row:
    is_ratio = row.get("ratio") is not None
    mean = "back_estimate" if is_ratio and one.get("back_estimate") is not None else "estimate"
    line = {"by": row["by"], "at": row["at"], "level": row["level1"]}
    line |= {"n1": one["n"], f"{mean}1": one[mean], "n2": other["n"], f"{mean}2": other[mean]}
    if is_ratio:
        shown = ["ratio", "ratio_lower", "ratio_upper"]
    else:
        shown = [
            "estimate",
            "std_error",
            *(("lower_adjusted", "upper_adjusted") if is_adjusted([row]) else ("lower", "upper")),
        ]
    shown += ["df", "p", *(["p_adjusted"] if is_adjusted([row]) else []), *_COPIED, *_SETTINGS]
    return line | {name: row[name] for name in shown if name in row}


def _view(run: Run, first: _Row, lines: list[_Row], notes: Sequence[str]) -> View:
    names = dict.fromkeys(name for line in lines for name in line)
    table: Table = {name: [line.get(name) for line in lines] for name in names}
    term, control = first["term"], first["level2"]
    arm = f"{table.pop('level')[0]} " if len(set(table["level"])) == 1 else ""
    mean = {"events": "probability", "counts": "rate"}.get(run.settings.distribution.response, "mean")
    on_scale = "LS-mean, as modelled" if "ratio" in table else "LS-mean"
    headings = {"estimate": "Difference", "ratio": name_of_ratio(run), "level": term}
    for side, level in (("1", arm), ("2", f"{control} ")):
        headings |= {f"n{side}": f"{level}n", f"estimate{side}": level + on_scale, f"back_estimate{side}": level + mean}
    request = f" ({first['name']})" if first["name"] else ""
    declaration = Declaration(
        name=DIFFERENCES.name,
        title=f"{term}: {arm or 'each level '}against {control}{request}",
        keys=("by", "at"),
        values=tuple(table),
        hidden=() if "p_adjusted" in table else ("adjust",),
        in_title=DIFFERENCES.in_title,
        plots=DIFFERENCES.plots,
    )
    notes = [*notes, "n counts the rows used."]
    if "ratio" in table and "p_adjusted" in table:
        notes.append("The limits are adjusted.")
    return View(
        declaration, table, notes, headings=headings, marks_significant="p_equivalence" not in table, leads=True
    )


def _is_difference(row: _Row, first: _Row, second: _Row) -> bool:
    if is_null(row["estimate"]) or is_null(first["estimate"]) or is_null(second["estimate"]):
        return True
    expected = first["estimate"] - second["estimate"]
    error = 0 if is_null(row["std_error"]) else row["std_error"]
    return math.isclose(row["estimate"], expected, abs_tol=_AGREEMENT * error)
