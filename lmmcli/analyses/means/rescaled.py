"""Slices of means on the scale of the response, as linear functions that the tests can take.

By the delta method, a mean m is m0 + g (x - x0) in all parameters x. So its L is the gradient g, and the rest is
its offset.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from msgspec import structs

from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.expected import Expectation, require_finite_mean
from lmmcli.analyses.means.population import SetRows, population_mean
from lmmcli.analyses.means.scales import from_link
from lmmcli.analyses.means.slices import MeansOptions, Slice, slices
from lmmcli.arrays import Array, each
from lmmcli.design.hypotheses.grid import is_estimable
from lmmcli.errors import SpecError, located

_MOST_ROWS = 2e8  # of data times means, under `population`
_STEP = 1e-4  # of a covariate's SD, for a slope


def validate_scale(outline: Outline, parts: Sequence[Slice], options: MeansOptions) -> None:
    if options.scale == "link":
        return
    if any(part.random for part in parts):
        raise SpecError(
            "Means of random levels are on the link scale. Use `back_transform` for the response's.", "scale"
        )
    if outline.candidate.distribution.response != "categories":
        with located("scale"):
            from_link(outline, np.ones((3, 1)))
    if options.scale == "population":
        require_finite_mean(outline)
        if sum(len(part.means.cells) for part in parts) * outline.frame.n > _MOST_ROWS:
            raise SpecError(
                "Each such mean takes a pass over all rows, and these are too many. Ask for fewer.", "scale"
            )


def rescaled(context: Context, parts: Sequence[Slice], options: MeansOptions) -> list[Slice]:
    """Return the slices on the scale that the options ask for. An ordinal response has one for each category."""
    if options.scale == "link" or not parts:
        return list(parts)
    validate_scale(context, parts, options)
    levels = parts
    if options.slope and options.scale == "response":
        levels = slices(context, parts[0].term, structs.replace(options, slope=None))
    found: list[Slice] = []
    for part, at_level in zip(parts, levels):
        mean_at = (
            partial(_population, context, part)
            if options.scale == "population"
            else partial(_typical, context, at_level, part)
        )
        if part.slope:
            step = _STEP * float(context.frame.numbers(part.slope).std())
            values, gradients = ((above - below) / (2 * step) for above, below in zip(mean_at(step), mean_at(-step)))
        else:
            values, gradients = mean_at(0.0)
        found += _slices_of(context, part._replace(scale=options.scale), values, gradients)
    return found


def _typical(context: Context, part: Slice, slopes: Slice, step: float) -> tuple[Array, Array]:
    """Return the (categories, cells) means and their gradients, after this step along the `slopes`."""
    L = part.means.L + step * slopes.means.L
    eta = L @ context.fitted.tester.beta + part.means.offsets + step * slopes.means.offsets
    values, in_eta, in_others = Expectation(context).typical(eta)
    return values, np.concatenate([each(in_eta) * L, in_others], axis=-1)


def _population(context: Context, part: Slice, step: float) -> tuple[Array, Array]:
    """Return the same over the population, after this step in the covariate of a slope."""
    frame = context.frame
    factors = {variable.label: variable for variable in context.design.coding.shapes}
    numbers: dict[str, Array | float] = {name: value for name, value in part.at.items() if not isinstance(value, str)}
    if part.slope:
        numbers[part.slope] = numbers.get(part.slope, frame.numbers(part.slope)) + step
    found = []
    for cell in part.means.cells:
        named = part.by | part.at | {variable.label: level for variable, level in zip(part.term, cell)}
        levels = {
            factors[label]: level for label, level in named.items() if isinstance(level, str) and label in factors
        }
        present = {variable: level for variable, level in levels.items() if level in frame.factor(variable).levels}
        found.append(population_mean(context, SetRows(frame, present, numbers)))
    values, gradients = (np.stack(one, axis=1) for one in zip(*found))
    return values, gradients


def _slices_of(context: Context, part: Slice, values: Array, gradients: Array) -> Iterator[Slice]:
    """Yield one for each category. A mean that is not estimable gets a defect of its own, which nothing can cancel."""
    is_unknown = np.isnan(values[0])
    if part.scale == "response" or part.lacks_level:
        is_unknown |= ~is_estimable(part.means.defects)
    defects = np.eye(len(is_unknown))[:, is_unknown]
    for category, of_cells, L in zip(context.designs.outcomes.rows_of_a_mean, values, np.nan_to_num(gradients)):
        offsets = np.nan_to_num(of_cells) - L @ context.fitted.joint_tester.beta
        yield part._replace(means=part.means._replace(L=L, defects=defects, offsets=offsets), category=category)
