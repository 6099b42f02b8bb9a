"""`lmmcli init`: guess a first spec from a data file, and make sure that it runs."""

import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmmcli.batch.run import run_in_process
from lmmcli.dataset.options import DataOptions, FactorOptions
from lmmcli.dataset.sources import read_file
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, LmmError, listing, plural, printable
from lmmcli.formula.syntax import backticked

_GROUP = re.compile(
    r"(^|[\W_])id$|subj|patient|assessor|consumer|panel|block|batch|plot|animal|rat$|site|worker|plate", re.IGNORECASE
)
_CODES = re.compile(r"product|sample|treat|trt|variety|group|^arm|picture|period|sex|gender|diet", re.IGNORECASE)
_TIME = re.compile(r"time|day|week|month|year|visit|^age|dose", re.IGNORECASE)


class _Guess(NamedTuple):
    name: str
    numeric: bool
    distinct: int
    whole: bool
    summary: str


def _guess(data: Dataset, name: str) -> _Guess:
    column = data.column(name)
    factor, values = column.factor(FactorOptions()), column.parsed.values[~column.missing]
    gaps = f", {column.missing.sum():,} missing" * bool(column.missing.any())
    if not len(values) or column.holds_text():
        return _Guess(
            name,
            False,
            factor.size,
            False,
            f"text with {plural(factor.size, 'level')}{gaps}: {listing(factor.levels, 4)}",
        )
    summary = f"numbers from {np.nanmin(values):g} to {np.nanmax(values):g}, {factor.size:,} distinct{gaps}"
    return _Guess(
        name,
        True,
        factor.size,
        bool((values == values.round()).all()),
        summary + ", and some text" * bool(column.unreadable.any()),
    )


def _is_code(column: _Guess) -> bool:
    return column.whole and bool(_CODES.search(column.name))


def _quoted(text: str) -> str:
    return (
        text if re.fullmatch(r"[\w/][\w./~+|() -]*", text) and text != "null" else json.dumps(text, ensure_ascii=False)
    )


def starter_spec(path: Path) -> str:
    try:
        data = Dataset.of(read_file(None if str(path) == "-" else path, DataOptions(), ())[0], path.name, DataOptions())
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    columns = [
        _guess(data, name)
        for name, places in list(data.positions.items())[:200]
        if len(places) == 1 and "`" not in name
    ]
    repeats = [c for c in columns if 3 <= c.distinct <= len(data) / 2 and (c.whole or not c.numeric)]
    group = max(repeats, key=lambda c: (bool(_GROUP.search(c.name)), not c.numeric, c.distinct), default=None)
    group = group if group and (_GROUP.search(group.name) or (not group.numeric and group.distinct >= 5)) else None
    numbers = [c for c in columns if c.numeric and c.distinct > 1 and c is not group]
    responses = sorted(
        numbers,
        key=lambda c: (
            any(words.search(c.name) for words in (_GROUP, _TIME, _CODES)),
            c.whole and c.distinct == len(data),
            c.whole,
            -c.distinct,
        ),
    )
    failure = "it has no column of numbers that could be a response"
    for response in responses[:3]:
        fixed = [
            c
            for c in columns
            if c not in (group, response)
            and 1 < c.distinct <= (12 if not c.numeric or _TIME.search(c.name) or _is_code(c) else 0)
        ][:3]
        for terms, random in (
            (fixed, group),
            (fixed[:2], group),
            (fixed[:1], group),
            ([], group),
            (fixed, None),
            ([], None),
        ):
            parts = [f"factor({backticked(c.name)})" if _is_code(c) else backticked(c.name) for c in terms] or ["1"]
            formula = f"{backticked(response.name)} ~ " + " + ".join(
                parts + ([f"(1 | {backticked(random.name)})"] if random else [])
            )
            try:
                result = run_in_process({"data": path, "formula": formula}, None).results[0]
                faults = [w for w in result.warnings if w.code in ("rank_deficient", "not_identifiable")]
                if not (fault := result.error or next(iter(faults), None)):
                    return _text(path, columns, formula, len(data))
                failure = fault.message
            except LmmError as refusal:
                failure = str(refusal)
    raise DataError(f"No starter spec would run on {path}: {failure}")


def _text(path: Path, columns: list[_Guess], formula: str, n: int) -> str:
    width = max(len(column.name) for column in columns[:40])
    listed = "\n".join(printable(f"#   {column.name:{width}}  {column.summary}") for column in columns[:40])
    codes = [_quoted(column.name) for column in columns if column.whole and 1 < column.distinct <= 8][:6]
    return f"""\
# A starter spec. Its formula is a guess: edit it, and then run `lmmcli check` and `lmmcli run` on this file.
#
# The data have {n:,} rows, and these columns{" (among others)" * (len(columns) > 40)}:
{listed}

data: {_quoted(str(path.resolve()) if path.is_file() else "-")}  # may be relative to this file; - is standard input
formula: {_quoted(formula)}

# factors: [{", ".join(codes)}]  # columns of numbers that are codes for groups
# responses: [a, b, "score_*"]  # the same model for each of these
# filter: Time >= 1 and Drug != "Placebo"
# residual: {{structure: ar1, subject: Patient, time: Time}}  # for repeated measures
# ddf: kenward-roger  # the default is satterthwaite
# analyses:  # anova, lsmeans and diagnostics run by default
#   differences: {{term: Drug}}
#   ranova: true
# output: {{dir: out, formats: [text, csv, html], plots: png}}
"""
