"""Warnings about levels that the user may not have meant as levels."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from lmmcli.arrays import Array
from lmmcli.dataset.cells import spell
from lmmcli.dataset.column import Column
from lmmcli.dataset.dates import date_readings
from lmmcli.dataset.numbers import MANY_LEVELS
from lmmcli.dataset.options import MISSING, FactorOptions
from lmmcli.errors import Notice, listing
from lmmcli.formula.syntax import backticked

# How databases, spreadsheets, pandas, SAS and Stata write a missing value. None and Unknown are ordinary levels.
MISSING_MARKER = re.compile(
    r"""^(?:
        (?i: \(?null\)? | \#?n/a | n\.a\.? | <na> | \#(?:div/0!|name\?|null!|num!|ref!|value!|nv) | \.[a-z_] )
        | NA | na | NaN | nan | NAN | NaT | \\N | [.?]? | -+
    )$""",
    re.VERBOSE | re.MULTILINE,
)
# The labels and the codes that questionnaires give to an answer that is none.
_NO_ANSWER = re.compile(
    r"\b(do(n.?t| not) know|dk|refus\w*|declined|no (answer|response|opinion)|^missing|unknown|skipped|n/a|inapplicable"
    r"|not (applicable|answered|asked|stated|sure|known|available|done|recorded)|prefer not|can.?t (say|choose))\b",
    re.IGNORECASE,
)
_CODES_OF_NO_ANSWER = (-999, -99, -9, -8, -7, 77, 88, 97, 98, 99, 888, 997, 998, 999, 9998, 9999)
_ABBREVIATION = re.compile("[A-Z]{2,5}")


def level_notices(column: Column, levels: Sequence[str], options: FactorOptions) -> list[Notice]:
    """Return the warnings about the levels of a factor in any role. Levels that the spec lists are taken as meant."""
    notices = _similar_levels(column.name, levels)
    if not options.levels:
        notices += _marker_levels(column, levels)
    return notices


def _similar_levels(name: str, levels: Sequence[str]) -> list[Notice]:
    """Return a warning of pairs that differ only in case, spacing, the width of characters, or a final . or .0."""
    joined = "\0".join(levels) + "\0"  # one long text is much quicker than many short ones
    plain = unicodedata.normalize("NFKC", joined).casefold()
    keys = re.sub(r"\s+|\.0?(?=\0)", "", plain).split("\0")[:-1]
    if len(set(keys)) == len(keys):
        return []
    first_with_key: dict[str, str] = {}
    pairs = []
    for key, level in zip(keys, levels):
        first = first_with_key.setdefault(key, level)
        if first != level:
            pairs.append(f"'{first}' and '{level}'")
    message = (
        f"'{name}' has levels that differ only in case or form: {listing(pairs, 3)}. They are kept apart; if they are "
        f"the same, merge them under `factors.{name}.recode`."
    )
    return [Notice("similar_levels", message)]


def _marker_levels(column: Column, levels: Sequence[str]) -> list[Notice]:
    """Return a warning of levels that look like the marks of missing values."""
    suspects = set(MISSING_MARKER.findall("\n".join(levels)))  # one long text is much quicker than many short ones
    markers = column.notation.options.missing
    if markers != MISSING and "" in markers:  # a list that is written with care, and leaves NA out on purpose
        suspects -= set(MISSING)
    if suspects and "+" in levels:  # the low and high settings of a factorial design
        suspects.discard("-")
    if "NA" in suspects and all(_ABBREVIATION.fullmatch(level) for level in levels):  # as EU, NA and APAC
        suspects.discard("NA")
    found = [f"'{level}'" for level in levels if level in suspects] if suspects else []
    if not found:
        return []
    message = (
        f"'{column.name}' has {listing(found, 5)} among its levels, which may stand for a missing value. If so, give "
        f"`{column.notation.key}.missing` as a list of all markers; if not, list the levels under "
        f"`factors.{column.name}.levels`."
    )
    return [Notice("suspicious_level", message)]


def date_levels(name: str, levels: Sequence[str], order: str | None) -> list[Notice]:
    """Return a warning of a predictor whose many dates or times of day were probably meant as a trend."""
    if len(levels) <= MANY_LEVELS or not date_readings(levels, order):
        return []
    message = (
        f"'{name}' holds {len(levels):,} dates or times, such as {levels[0]}, and each is fitted as a level. "
        f"For a trend, use a column of elapsed time; if levels are meant, add `factors: [{name}]`."
    )
    return [Notice("suspicious_level", message)]


def non_answers(column: Column, rows: Array) -> list[Notice]:
    """Return a warning if these rows, which are used as numbers, have a code whose label says that it is no value."""
    text, numbers = column.source.text, column.source.numbers
    if text is None or numbers is None:
        return []
    labelled = rows[(text[rows] != b"") & ~np.isnan(numbers[rows])]
    codes, firsts = np.unique(numbers[labelled], return_index=True)
    suspects = {
        spell(code): label
        for code, label in zip(codes.tolist(), column.spelled(labelled[firsts]))
        if _NO_ANSWER.search(label) or (code in _CODES_OF_NO_ANSWER and spell(code) not in label)
    }
    if not suspects:
        return []
    found = listing((f"{code} ('{label}')" for code, label in suspects.items()), 5)
    condition = " & ".join(f"{backticked(column.name)} != {code}" for code in suspects)
    message = (
        f"'{column.name}' is used as numbers, and so are its codes {found}. If they stand for no value, leave those "
        f"rows out with `filter: {condition}`. `{column.notation.key}.missing` would take the codes from every column."
    )
    return [Notice("suspicious_level", message)]
