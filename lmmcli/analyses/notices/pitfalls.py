"""Warnings of models that fit without complaint, and yet answer another question than the user's."""

from collections.abc import Iterator
from functools import partial

from lmmcli.analyses.context import Outline
from lmmcli.analyses.notices.collinearity import collinear_notices
from lmmcli.analyses.notices.discrete import discrete_response
from lmmcli.arrays import Array, combine, is_nested, renumber
from lmmcli.dataset.levels import Factor
from lmmcli.design.fixed.coding import coding_of
from lmmcli.design.random.effects import grouping
from lmmcli.errors import Notice, listing
from lmmcli.formula.terms import Term, Variable


def pitfall_notices(outline: Outline, observed: Array) -> list[Notice]:
    is_gaussian = outline.candidate.distribution.is_gaussian
    notices = list(discrete_response(outline.response.label, observed)) if is_gaussian else []
    if notices and outline.settings.hold and outline.designs.model(outline.candidate).space.is_held.all():
        notices = []  # the expected means of a planned study
    return notices + outline.designs.once((pitfall_notices, outline.candidate), partial(_of_model, outline))


def _of_model(outline: Outline) -> list[Notice]:
    """Return those that do not depend on the response."""
    return [*_coding_matters(outline), *_stacked_as_independent(outline), *collinear_notices(outline)]


def _stacked_as_independent(outline: Outline) -> Iterator[Notice]:
    frame = outline.frame
    origin = frame.variables.data.origin
    if origin.stacked is None:
        return
    wide_rows, present = renumber(origin.rows[frame.rows], int(origin.rows.max()) + 1)
    if len(present) == frame.n or _links_wide_rows(outline, wide_rows, len(present)):
        return
    message = (
        "The values that were stacked from one row of the file are fitted as independent. If a row is one subject, "
        "the tests are then far too optimistic. Add (1 | subject) to the formula; if the file has no such column, "
        "make one with `rows_to: subject` under `data.stack`."
    )
    yield Notice("stacked_as_independent", message)


def _links_wide_rows(outline: Outline, wide_rows: Array, size: int) -> bool:
    """Return whether the model's groups and fixed factors together tell each wide row from the others."""
    frame, (formula, pattern, _) = outline.frame, outline.candidate
    subjects = outline.candidate.subjects if pattern.correlated else []
    if pattern.correlated and not subjects:  # all rows are one series or field
        return True
    if any(is_nested(wide_rows, size, grouping(frame, group)[0]) for group in subjects + _clusters(outline)):
        return True
    factors = [value for value in map(frame.value, formula.fixed.variables()) if isinstance(value, Factor)]
    groupings = [grouping(frame, term.group)[:2] for term in formula.random] + [(f.codes, f.size) for f in factors]
    of_rows = [(codes, n_groups) for codes, n_groups in groupings if is_nested(wide_rows, size, codes)]
    return bool(of_rows) and combine(of_rows)[1] == size


def _clusters(outline: Outline) -> list[Term]:
    settings = outline.settings
    return (
        [tuple(map(Variable.named, settings.cluster))]
        if settings.cluster and settings.standard_errors != "model"
        else []
    )


def _coding_matters(outline: Outline) -> Iterator[Notice]:
    """Yield a warning for each random term whose model depends on the coding of a factor.

    Uncorrelated differences from a reference level make that level the least variable, whatever the data say.
    """
    scheme = outline.settings.coding
    for term in outline.candidate.formula.random:
        depends_on_coding = term.shape.name in ("cs", "toep", "ar1", "fa") or (term.diagonal and scheme != "sum")
        if not depends_on_coding:
            continue
        blocks = coding_of(outline.frame, term.effects, scheme).blocks
        contrasted = [
            variable.label
            for block in blocks
            for variable, omitted in zip(block.term, block.omitted)
            if omitted is not None
        ]
        if contrasted and not term.diagonal:
            message = (
                f"In {term.code()}, the structure applies to an intercept and to contrasts of "
                f"{listing(dict.fromkeys(contrasted))}, and so depends on their coding. To apply it to the levels "
                "themselves, start the term with 0 +."
            )
            yield Notice("coding_matters", message)
        elif contrasted:
            message = (
                f"In {term.code()}, the uncorrelated slopes are differences from the reference level of "
                f"{listing(dict.fromkeys(contrasted))}. The model then depends on that choice, and its tests can "
                "reject far too often. Set `coding: sum`, or write | for ||."
            )
            yield Notice("coding_matters", message)
