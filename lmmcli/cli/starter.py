"""`lmmcli init`: guess a first spec from a data file, and make sure that it runs."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lmmcli.batch.run import run_in_process
from lmmcli.dataset.numbers import MANY_LEVELS
from lmmcli.dataset.options import FactorOptions
from lmmcli.dataset.sources import open_file
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, LmmError, listing, plural, printable
from lmmcli.formula.syntax import backticked

# Words in a column's name that hint at its role.
_GROUP = re.compile(
    r"(^|[\W_])id$|subj|patient|assessor|consumer|panel|block|batch|plot|animal|rat$|site|worker|plate", re.IGNORECASE
)
_CODES = re.compile(r"product|sample|treat|trt|variety|group|^arm|picture|period|sex|gender|diet", re.IGNORECASE)
_TIME = re.compile(r"time|day|week|month|year|visit|^age|dose", re.IGNORECASE)

# A grouping needs a few levels to have a variance, and more if its name gives no hint.
_FEWEST_GROUPS = 3
_FEWEST_GROUPS_WITHOUT_HINT = 5

# These keep the guessing quick, and the spec short enough to read.
_COLUMNS_EXAMINED = 200
_COLUMNS_LISTED = 40
_RESPONSES_TRIED = 3
_FIXED_TERMS = 3
_CODES_SUGGESTED = 6
_LEVELS_OF_SUGGESTED_CODES = 8


class _Profile(NamedTuple):
    """What a column holds."""

    name: str
    numeric: bool
    n_distinct: int
    whole: bool
    summary: str

    @property
    def is_code(self) -> bool:
        return self.whole and bool(_CODES.search(self.name))

    def term(self) -> str:
        return f"factor({backticked(self.name)})" if self.is_code else backticked(self.name)


def starter_spec(path: Path) -> str:
    data = open_file(None if str(path) == "-" else path).data
    examined = list(data.positions.items())[:_COLUMNS_EXAMINED]
    columns = [_profile(data, name) for name, places in examined if len(places) == 1 and "`" not in name]
    failure: str | None = "it has no column of numbers that could be a response"
    for formula in _formulas(columns, len(data)):
        failure = _fault(path, formula)
        if failure is None:
            return _spec_text(path, columns, formula, len(data))
    raise DataError(f"No starter spec would run on {path}: {failure}")


def _profile(data: Dataset, name: str) -> _Profile:
    column = data.column(name)
    factor = column.factor(FactorOptions())
    gaps = f", {column.missing.sum():,} missing" if column.missing.any() else ""
    if column.missing.all() or column.holds_levels():
        summary = f"text with {plural(factor.size, 'level')}{gaps}: {listing(factor.levels, 4)}"
        return _Profile(name, numeric=False, n_distinct=factor.size, whole=False, summary=summary)
    values = column.parsed.values[~column.missing]
    summary = f"numbers from {np.nanmin(values):g} to {np.nanmax(values):g}, {factor.size:,} distinct{gaps}"
    if column.unreadable.any():
        summary += ", and some text"
    whole = bool((values == values.round()).all())
    return _Profile(name, numeric=True, n_distinct=factor.size, whole=whole, summary=summary)


def _formulas(columns: list[_Profile], n_rows: int) -> Iterator[str]:
    """The formulas to try: for each likely response, from the fullest to the plainest."""
    group = _likely_group(columns, n_rows)
    others = [column for column in columns if column is not group]
    for response in _likely_responses(others, n_rows):
        predictors = [column for column in others if column is not response and _is_likely_predictor(column)]
        fixed = predictors[:_FIXED_TERMS]
        plainer = [_formula(response, fixed[:count]) for count in range(len(fixed), -1, -1)]
        if group:
            yield from (f"{formula} + (1 | {backticked(group.name)})" for formula in plainer)
        yield from plainer


def _formula(response: _Profile, fixed: list[_Profile]) -> str:
    right_side = " + ".join(column.term() for column in fixed) or "1"
    return f"{backticked(response.name)} ~ {right_side}"


def _likely_group(columns: list[_Profile], n_rows: int) -> _Profile | None:
    def promise(column: _Profile) -> tuple[bool, bool, int]:
        return bool(_GROUP.search(column.name)), not column.numeric, column.n_distinct

    labels = [column for column in columns if column.whole or not column.numeric]
    repeating = [column for column in labels if _FEWEST_GROUPS <= column.n_distinct <= n_rows / 2]
    if not repeating:
        return None
    best = max(repeating, key=promise)
    is_many_words = not best.numeric and best.n_distinct >= _FEWEST_GROUPS_WITHOUT_HINT
    return best if _GROUP.search(best.name) or is_many_words else None


def _likely_responses(columns: list[_Profile], n_rows: int) -> list[_Profile]:
    def doubts(column: _Profile) -> tuple[bool, bool, bool, int]:
        named_otherwise = any(words.search(column.name) for words in (_GROUP, _TIME, _CODES))
        numbers_the_rows = column.whole and column.n_distinct == n_rows
        return named_otherwise, numbers_the_rows, column.whole, -column.n_distinct

    varying = [column for column in columns if column.numeric and column.n_distinct > 1]
    return sorted(varying, key=doubts)[:_RESPONSES_TRIED]


def _is_likely_predictor(column: _Profile) -> bool:
    if not 1 < column.n_distinct <= MANY_LEVELS:
        return False
    return not column.numeric or column.is_code or bool(_TIME.search(column.name))


def _fault(path: Path, formula: str) -> str | None:
    """Why this formula makes a poor start, if it does."""
    try:
        result = run_in_process({"data": path, "formula": formula}, None).results[0]
    except LmmError as refusal:
        return str(refusal)
    if result.error:
        return result.error.message
    for warning in result.warnings:
        if warning.code in ("rank_deficient", "not_identifiable"):
            return warning.message
    return None


def _quoted(text: str) -> str:
    """The text as a YAML value."""
    if re.fullmatch(r"[\w/][\w./~+|() -]*", text) and text.casefold() != "null":
        return text
    return json.dumps(text, ensure_ascii=False)


def _spec_text(path: Path, columns: list[_Profile], formula: str, n_rows: int) -> str:
    shown = columns[:_COLUMNS_LISTED]
    among_others = " (among others)" if len(columns) > len(shown) else ""
    width = max(len(column.name) for column in shown)
    listed = "\n".join(printable(f"#   {column.name:{width}}  {column.summary}") for column in shown)
    codes = [column for column in columns if column.whole and 1 < column.n_distinct <= _LEVELS_OF_SUGGESTED_CODES]
    code_names = ", ".join(_quoted(column.name) for column in codes[:_CODES_SUGGESTED])
    group = _likely_group(columns, n_rows)
    times = [column for column in columns if _TIME.search(column.name) and _is_likely_predictor(column)]
    factors = [column for column in columns if column is not group and backticked(column.name) in formula]
    factors = [column for column in factors if column.is_code or not column.numeric]
    factors.sort(key=lambda column: not _CODES.search(column.name))  # a likely treatment comes first
    subject = _quoted(group.name) if group else "Patient"
    time = _quoted(times[0].name) if times else "Time"
    term = _quoted(factors[0].term()) if factors else "Drug"
    location = str(path.resolve()) if path.is_file() or path.is_dir() else "-"
    return f"""\
# A starter spec. Its formula is a guess: edit it, and then run `lmmcli check` and `lmmcli run` on this file.
#
# The data have {n_rows:,} rows, and these columns{among_others}:
{listed}

data: {_quoted(location)}  # may be relative to this file; - is standard input
# If each visit has a column of its own, stack them into rows:
# data: {{path: {_quoted(location)}, stack: {{columns: [first..last], names_to: visit, values_to: y}}}}
formula: {_quoted(formula)}

# factors: [{code_names}]  # columns of numbers that are codes for groups
# responses: [a, b, "score_*"]  # the same model for each of these
# filter: Time >= 1 and Drug != "Placebo"
# residual: {{structure: unstructured, subject: {subject}, time: {time}}}  # repeated measures; replaces (1 | g)
# ddf: kenward-roger  # the default is satterthwaite
# analyses:  # anova, lsmeans and diagnostics run by default
#   lsmeans: {{letters: tukey}}
#   differences: {{term: {term}}}
#   ranova: true
# output: {{dir: out, formats: [docx, xlsx, html], plots: png}}
"""
