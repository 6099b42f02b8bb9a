"""Warnings that a covariate holds codes for groups, so that its slope means nothing."""

import re
from collections.abc import Iterator

import numpy as np
from scipy import special

from lmmcli.analyses.context import Outline
from lmmcli.arrays import Array, is_nested
from lmmcli.dataset.levels import Factor
from lmmcli.design.frame import Frame
from lmmcli.design.random.effects import grouping
from lmmcli.errors import Notice, listing

FEW_CODES = 5  # so few distinct whole numbers are more often groups than measurements
_GLANCE = 200  # rows that are enough to tell most covariates from codes, without a pass over all
_NAME_OF_GROUPS = re.compile(
    r"(subj(ect)?|participant|patient|animal|assessor|judge|rater|operator|item|treatment|treat|trt|arm|group|variety"
    r"|cultivar|gen(otype)?|entry|strain|species|breed|family|product|block|plot|rep(licate)?|site|cent(er|re)|location"
    r"|region|farm|school|clinic|hospital|lab|batch|lot|plate|cage|tank|machine)[ _.]?(id|code|no|nr|num|number)?"
    r"|(.*[ _.])?(id|code)",
    re.IGNORECASE,
)
_MEANS_DIFFER = 1e-5  # a p so small that sound models of thousands of responses seldom meet it
# Von Neumann's ratio, of squared steps between neighbours to squares about the mean, is near 2 for values in random
# order. Along a curve that six or more points trace it is far less, unless the curve bends at almost every point.
_JUMPY = 1.5


def codes_as_covariate(frame: Frame, name: str, values: Array) -> Iterator[Notice]:
    if sign := _sign_in_column(frame, name, values):
        yield _notice(name, sign)


def jumping_code_notices(outline: Outline, residuals: Array) -> Iterator[Notice]:
    """Yield a warning for each covariate that seems to hold the codes of a factor.

    Codes 1 to 20 look like days 1 to 20. But a response follows days along a curve, and jumps from code to code.

    `residuals` are those of least squares.
    """
    for variable in outline.candidate.formula.fixed.variables():
        value = outline.frame.value(variable)
        if isinstance(value, Factor) or variable.node.kind != "name":
            continue
        name = variable.names[0]
        codes = _consecutive_codes(value[0])
        if codes is None or not _means_jump(residuals, codes):
            continue
        if not _is_explained_by_groups(outline, codes) and not _sign_in_column(outline.frame, name, value[0]):
            yield _notice(name, f"the values 1 to {codes.max() + 1}, between which the response jumps about,")


def _notice(name: str, sign: str) -> Notice:
    message = f"'{name}' has {sign} and is used as a number, with one slope."
    return Notice("numeric_as_covariate", f"{message} If they are codes for groups, add `factors: [{name}]`.")


def _sign_in_column(frame: Frame, name: str, values: Array) -> str | None:
    return _few_whole_numbers(values) or _leading_zeros(frame, name) or _named_like_groups(name, values)


def _few_whole_numbers(values: Array) -> str | None:
    if len(set(values[:_GLANCE].tolist())) > FEW_CODES:
        return None
    distinct = np.unique(values)
    if len(distinct) > FEW_CODES or not _are_whole(distinct):
        return None
    return f"only the values {listing(f'{x:g}' for x in distinct)}"


def _leading_zeros(frame: Frame, name: str) -> str | None:
    text = frame.variables.data.column(name).source.text
    if text is None:
        return None
    cells = text[frame.rows[:_GLANCE]]
    if not np.strings.isdigit(cells).all():
        return None
    padded = cells[np.strings.startswith(cells, b"0") & (np.strings.str_len(cells) > 1)]
    return f"values such as {padded[0].decode()}" if len(padded) else None


def _named_like_groups(name: str, values: Array) -> str | None:
    if not _NAME_OF_GROUPS.fullmatch(name) or not _are_whole(values):
        return None
    return f"a name that suggests groups, {len(np.unique(values)):,} different whole numbers,"


def _are_whole(values: Array) -> bool:
    return bool((values == values.round()).all())


def _consecutive_codes(values: Array) -> Array | None:
    """Return the values less 1, if they are all of 1 to k, more than a few, and on average repeated."""
    if values.min() != 1 or not FEW_CODES < values.max() <= len(values) / 2 or not _are_whole(values):
        return None
    codes = values.astype(np.intp) - 1
    return codes if np.bincount(codes).all() else None


def _means_jump(residuals: Array, codes: Array) -> bool:
    """Return whether the codes' means differ, with neighbours no more alike than others.

    Differences are found by a one-way analysis of variance.
    """
    counts = np.bincount(codes)
    means = np.bincount(codes, residuals) / counts
    df_between = len(counts) - 1
    df_within = len(codes) - len(counts)
    between = counts @ (means - residuals.mean()) ** 2 / df_between
    within = ((residuals - means[codes]) ** 2).sum() / df_within
    differ = special.fdtrc(df_between, df_within, between / within) < _MEANS_DIFFER
    return bool(differ and (np.diff(means) ** 2).sum() > _JUMPY * ((means - means.mean()) ** 2).sum())


def _is_explained_by_groups(outline: Outline, codes: Array) -> bool:
    """Return whether some groups of the model each have a single code. Their own effects then make the means jump."""
    groups = [term.group for term in outline.candidate.formula.random]
    if outline.residual_subject:
        groups.append(outline.residual_subject)
    return any(is_nested(*grouping(outline.frame, group), codes) for group in groups)
