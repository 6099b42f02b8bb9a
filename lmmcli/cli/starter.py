"""`lmmcli init`: guess a first spec from a data file, and make sure that it runs."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lmmcli.analyses.notices.discrete import Likeness, likeness
from lmmcli.arrays import combine
from lmmcli.batch.run import run_in_process
from lmmcli.dataset.numbers import MANY_LEVELS
from lmmcli.dataset.options import MISSING, FactorOptions
from lmmcli.dataset.sources import open_file
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, LmmError, listing, plural, printable
from lmmcli.formula.syntax import backticked
from lmmcli.options import as_yaml

# Words in a column's name that hint at its role.
_GROUP = re.compile(
    r"(^|[\W_])id$|subj|patient|assessor|consumer|panel|block|batch|plot|animal|rat$|site|worker|plate", re.IGNORECASE
)
_CODES = re.compile(r"product|sample|treat|trt|variety|group|^arm|picture|period|sex|gender|diet", re.IGNORECASE)
_TIME = re.compile(r"time|day|week|month|year|visit|^age|dose", re.IGNORECASE)
_OUTCOME = re.compile(r"respon[sd]|outcome|event|success|correct|dead|died|surviv|rating|count$|^y$", re.IGNORECASE)
_EFFORT = re.compile(r"hours|minutes|duration|effort|exposure|area", re.IGNORECASE)  # likelier an offset
_YES_OR_NO = ({"yes", "no"}, {"y", "n"}, {"true", "false"})
_PLACE = re.compile(r"^(row|col(umn)?|east(ing)?|north(ing)?|latitude|longitude)$", re.IGNORECASE)

# A grouping needs a few levels to have a variance, and more if its name gives no hint.
_FEWEST_GROUPS = 3
_FEWEST_GROUPS_WITHOUT_HINT = 5
_REPLICATED = 1.5  # rows for each group and level, on average: two replicates, with room for gaps

_FEWEST_ATTRIBUTES = 4  # neighbouring measurements, for them to be offered as `responses`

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
    words: tuple[str, ...] = ()  # that stand among its numbers, if they are few enough to be markers of gaps
    follows_group: bool = False  # it has one value in each group, as an age or a baseline has
    is_replicated: bool = False  # it is a factor that varies within groups, which have several rows at each level
    likeness: Likeness | None = None  # the family that it would need as a response

    @property
    def is_named_otherwise(self) -> bool:
        """Whether its name is not that of a response."""
        return any(words.search(self.name) for words in (_GROUP, _TIME, _CODES, _PLACE))

    @property
    def is_code(self) -> bool:
        return self.whole and bool(_CODES.search(self.name))

    def term(self) -> str:
        return f"factor({backticked(self.name)})" if self.is_code else backticked(self.name)


class _Guess(NamedTuple):
    formula: str
    response: _Profile
    markers: list[str]  # the words among the numbers of its columns

    @property
    def family(self) -> str:
        return self.response.likeness.family if self.response.likeness else "gaussian"

    def data_key(self, location: str) -> dict[str, Any]:
        return {"path": location, "missing": [*self.markers, *MISSING]} if self.markers else {"path": location}


def starter_spec(path: Path) -> str:
    data = open_file(None if str(path) == "-" else path).data
    examined = list(data.positions.items())[:_COLUMNS_EXAMINED]
    columns = [_profile(data, name) for name, places in examined if len(places) == 1 and "`" not in name]
    failure: str | None = "it has no column of numbers that could be a response"
    if group := _likely_group(columns, len(data)):
        columns = [column._replace(follows_group=_follows(data, column, group)) for column in columns]
        columns = [column._replace(is_replicated=_is_replicated(data, column, group)) for column in columns]
    for guess in _guesses(columns, len(data)):
        failure = _fault(path, guess)
        if failure is None:
            return _spec_text(path, data, columns, guess)
    raise DataError(f"No starter spec would run on {path}: {failure}")


def _profile(data: Dataset, name: str) -> _Profile:
    column = data.column(name)
    factor = column.factor(FactorOptions())
    gaps = f", {column.missing.sum():,} missing" if column.missing.any() else ""
    if column.missing.all() or column.holds_levels():
        summary = f"text with {plural(factor.size, 'level')}{gaps}: {listing(factor.levels, 4)}"
        is_answer = {level.casefold() for level in factor.levels} in _YES_OR_NO and factor.size == 2
        like = Likeness("binomial", "has two levels") if is_answer else None
        return _Profile(name, numeric=False, n_distinct=factor.size, whole=False, summary=summary, likeness=like)
    values = column.parsed.values[~np.isnan(column.parsed.values)]
    words = column.few_words(np.flatnonzero(column.unreadable))
    n_distinct = factor.size - len(words)
    summary = f"numbers from {values.min():g} to {values.max():g}, {n_distinct:,} distinct{gaps}"
    if words:
        summary += f", and the text {listing(map(repr, words))}"
    elif column.unreadable.any():
        summary += ", and some text"
    whole = bool((values == values.round()).all())
    like = likeness(values) if whole else None
    return _Profile(name, True, n_distinct, whole, summary, words=tuple(words), likeness=like)


def _follows(data: Dataset, column: _Profile, group: _Profile) -> bool:
    if not column.numeric or column.n_distinct > group.n_distinct:
        return False
    _, n_cells, n_groups = _count_cells(data, column, group)
    return n_cells == n_groups


def _is_replicated(data: Dataset, column: _Profile, group: _Profile) -> bool:
    if not _is_likely_predictor(column) or (column.numeric and not column.is_code):
        return False
    n_rows, n_cells, n_groups = _count_cells(data, column, group)
    return n_cells > n_groups and n_rows >= _REPLICATED * n_cells


def _count_cells(data: Dataset, column: _Profile, group: _Profile) -> tuple[int, int, int]:
    """Return the numbers of rows that have both, of their combinations, and of their groups."""
    own, groups = (data.column(profile.name).factor(FactorOptions()) for profile in (column, group))
    known = (own.codes >= 0) & (groups.codes >= 0)
    pairs, _ = combine([(own.codes[known], own.size), (groups.codes[known], groups.size)])
    return len(pairs), len(np.unique(pairs)), len(np.unique(groups.codes[known]))


def _guesses(columns: list[_Profile], n_rows: int) -> Iterator[_Guess]:
    """Yield the formulas to try: for each likely response, from the fullest to the plainest."""
    group = _likely_group(columns, n_rows)
    others = [column for column in columns if column is not group]
    for response in _likely_responses(others, n_rows):
        predictors = [column for column in others if column is not response and _is_likely_predictor(column)]
        fixed = predictors[:_FIXED_TERMS]
        subsets = [fixed[:count] for count in range(len(fixed), -1, -1)]
        if group:
            yield from (_guess(response, subset, _random_terms(group, subset)) for subset in subsets)
            yield from (_guess(response, subset, _random_terms(group, [])) for subset in subsets)
        yield from (_guess(response, subset, []) for subset in subsets)


def _random_terms(group: _Profile, fixed: list[_Profile]) -> list[str]:
    """Return the group's intercept, and its interaction with each replicated factor, which is that factor's error."""
    name = backticked(group.name)
    return [f"(1 | {name})", *(f"(1 | {name}:{column.term()})" for column in fixed if column.is_replicated)]


def _guess(response: _Profile, fixed: list[_Profile], random: list[str]) -> _Guess:
    right_side = " + ".join([*([column.term() for column in fixed] or ["1"]), *random])
    markers = dict.fromkeys(word for column in (response, *fixed) if not column.is_code for word in column.words)
    return _Guess(f"{backticked(response.name)} ~ {right_side}", response, list(markers))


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
    def doubts(column: _Profile) -> tuple[int, ...]:
        numbers_the_rows = column.whole and column.n_distinct == n_rows
        is_like_others = not (column.likeness and _OUTCOME.search(column.name))
        strong = is_like_others, column.is_named_otherwise, column.follows_group, numbers_the_rows
        return *strong, not column.numeric, bool(_EFFORT.search(column.name)), column.whole, -column.n_distinct

    varying = [column for column in columns if (column.numeric or column.likeness) and column.n_distinct > 1]
    return sorted(varying, key=doubts)[:_RESPONSES_TRIED]


def _is_likely_predictor(column: _Profile) -> bool:
    if not 1 < column.n_distinct <= MANY_LEVELS:
        return False
    return not column.numeric or column.is_code or bool(_TIME.search(column.name))


def _attributes(data: Dataset, columns: list[_Profile], response: _Profile) -> str | None:
    """Return the range of measurements that stand side by side with the response, as a panel's attributes do."""

    def is_measurement(column: _Profile) -> bool:
        numbers_the_rows = column.whole and column.n_distinct == len(data)
        is_otherwise = column.is_named_otherwise or column.follows_group or numbers_the_rows
        return column.numeric and column.n_distinct > 2 and not is_otherwise

    runs = [list(run) for are_measurements, run in groupby(columns, is_measurement) if are_measurements]
    run = next((run for run in runs if response in run), [])
    if len(run) < _FEWEST_ATTRIBUTES:
        return None
    first, last = run[0].name, run[-1].name
    if len(data.positions) > _COLUMNS_EXAMINED and run[-1] == columns[-1]:  # it may well go on to the end
        final, places = list(data.positions.items())[-1]
        if len(places) > 1 or not is_measurement(_profile(data, final)):
            return None
        last = final
    span = f"{first}..{last}"
    return span if span.split("..", 1) == [first, last] else None


def _fault(path: Path, guess: _Guess) -> str | None:
    """Return the reason why this formula makes a poor start, or None if there is none."""
    try:
        spec = {"data": guess.data_key(str(path)), "formula": guess.formula, "family": guess.family}
        result = run_in_process(spec, None).results[0]
    except LmmError as refusal:
        return str(refusal)
    if result.error:
        return result.error.message
    for warning in result.warnings:
        if warning.code in ("rank_deficient", "not_identifiable"):
            return warning.message
    return None


def _data_lines(location: str, guess: _Guess) -> str:
    if not guess.markers:
        return f"data: {as_yaml(location)}  # may be relative to this file; - is standard input"
    words = printable(listing(map(repr, guess.markers)))
    return (
        f"# `missing` takes {words} for gaps, whose rows are left out. If they are values, correct the cells instead.\n"
        f"data: {as_yaml(guess.data_key(location))}"
    )


def _family_line(response: _Profile) -> str:
    if response.likeness:
        return printable(f"family: {response.likeness.family}  # since {response.name} {response.likeness.evidence}")
    if response.whole:
        return "# family: negative-binomial  # for counts; ordinal for ratings; binomial, with `trials`, for events"
    return "# family: gamma  # for skewed amounts; beta for shares; student for outliers"


def _spec_text(path: Path, data: Dataset, columns: list[_Profile], guess: _Guess) -> str:
    formula = guess.formula
    n_rows = len(data)
    shown = columns[:_COLUMNS_LISTED]
    among_others = " (among others)" if len(columns) > len(shown) else ""
    width = max(len(column.name) for column in shown)
    listed = "\n".join(printable(f"#   {column.name:{width}}  {column.summary}") for column in shown)
    codes = [column for column in columns if column.whole and 1 < column.n_distinct <= _LEVELS_OF_SUGGESTED_CODES]
    code_names = ", ".join(as_yaml(column.name) for column in codes[:_CODES_SUGGESTED])
    group = _likely_group(columns, n_rows)
    times = [column for column in columns if _TIME.search(column.name) and _is_likely_predictor(column)]
    factors = [column for column in columns if column is not group and backticked(column.name) in formula]
    factors = [column for column in factors if column.is_code or not column.numeric]
    factors.sort(key=lambda column: not _CODES.search(column.name))  # a likely treatment comes first
    subject = as_yaml(group.name) if group else "Patient"
    time = as_yaml(times[0].name) if times else "Time"
    term = as_yaml(factors[0].term()) if factors else "Drug"
    attributes = _attributes(data, columns, guess.response)
    responses = as_yaml([attributes] if attributes else ["a", "b", "score_*"])
    location = str(path.resolve()) if path.is_file() or path.is_dir() else "-"
    return f"""\
# A starter spec. Its formula is a guess: edit it, and then run `lmmcli check` and `lmmcli run` on this file.
#
# The data have {n_rows:,} rows, and these columns{among_others}:
{listed}

{_data_lines(location, guess)}
# If each visit has a column of its own, stack them into rows:
# data: {{path: {as_yaml(location)}, stack: {{columns: [first..last], names_to: visit, values_to: y, rows_to: id}}}}
formula: {as_yaml(formula)}
{_family_line(guess.response)}

# factors: [{code_names}]  # columns of numbers that are codes for groups
# responses: {responses}  # the same model for each of these, in place of the formula's response
# filter: Time >= 1 and Drug != "Placebo"
# residual: {{structure: unstructured, subject: {subject}, time: {time}}}  # repeated measures; replaces (1 | g)
# ddf: kenward-roger  # the default is satterthwaite
# analyses:  # anova, lsmeans and diagnostics run by default
#   lsmeans: {{letters: tukey}}
#   differences: {{term: {term}}}
#   ranova: true
# output: {{dir: out, formats: [docx, xlsx, html], plots: png}}
"""
