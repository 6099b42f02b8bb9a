"""The warnings that some effects are endless. They name the levels or the coefficients that are the cause."""

import itertools
from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.arrays import Array
from lmmcli.dataset.levels import Factor
from lmmcli.design.random.effects import group_cells, grouping
from lmmcli.engine.laplace.fit import LaplaceFit
from lmmcli.errors import Notice, listing, plural
from lmmcli.inference.functions import Rows, moves_along


def separation_notices(context: Context, fit: LaplaceFit) -> Iterator[Notice]:
    if fit.separation and fit.separation.endless.any():
        yield Notice("separation", _of_fixed_effects(context, fit, fit.separation.rows))
    for predictor in fit.data.predictors:
        directions = fit.endless[:, fit.model.p + fit.space.size :][:, predictor.where]
        if predictor.side.name in dict(context.candidate.distribution.formulas) and directions.any():
            side = predictor.side
            design = context.designs.fixed(context.candidate.distribution.effects_of(side.name))
            names = itertools.compress(design.names, moves_along(Rows(design.coefficients), directions))
            message = (
                f"In the formula of `{side.name}`, {listing(names, 6)} cannot be estimated: for some rows "
                f"{side.meaning} is at an end of its range. All other numbers hold. Simplify that formula."
            )
            yield Notice("separation", message)


def _of_fixed_effects(context: Context, fit: LaplaceFit, is_separated: Array) -> str:
    label = context.response.label
    cells, is_left = _separated_cells(context, fit, is_separated)
    causes = [f"{label} is at an end of its range in every row with {listing(cells, 6)}"] if cells else []
    cure = "merge those levels with others, or drop the term"
    if is_left.any():
        design, shown = context.design, context.fitted.shown_coefficients
        is_endless = moves_along(Rows(design.coefficients[shown]), fit.endless[:, : fit.model.p])
        names = listing(itertools.compress(design.names[shown], is_endless), 6)
        causes.append(f"{names} can predict {label} without any error in {plural(int(is_separated.sum()), 'row')}")
        cure = "drop the term that predicts so well, or get more rows"
    in_place = "" if context.settings.pool else "; `anova` tests their terms by likelihood ratio"
    return (
        f"Some effects are endless, since {', and '.join(causes)}. Their estimates, and the means and Wald tests that "
        f"depend on them, are left empty{in_place}. All other numbers hold. For estimates, {cure}."
    )


def _separated_cells(context: Context, fit: LaplaceFit, is_separated: Array) -> tuple[list[str], Array]:
    """Return the cells of factors whose rows all lie at one end, and the separated rows that are in none of them."""
    frame, data = context.frame, fit.data
    if data.family.response == "categories":
        ends = [data.y == 0, data.y == data.y.max()]
    else:
        is_high = data.family.pull(data.y, data.trials) > 0
        ends = [~is_high, is_high]
    cells = []
    is_left = is_separated.copy()
    for term in context.design.effects.terms:
        if all(isinstance(frame.value(variable), Factor) for variable in term):
            codes, size = grouping(frame, term)
            at_an_end = np.any([np.bincount(codes, ~(is_separated & end), size) == 0 for end in ends], axis=0)
            is_new = at_an_end & (np.bincount(codes, is_left, size) > 0)
            for cell in itertools.compress(group_cells(frame, term), is_new):
                cells.append(" and ".join(f"{variable.label} = {level}" for variable, level in zip(term, cell)))
            is_left &= ~is_new[codes]
    return cells, is_left
