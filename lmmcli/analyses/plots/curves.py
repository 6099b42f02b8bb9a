"""Each group's fitted line along a covariate, in its confidence band, over the data."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from lmmcli.analyses.checks.measures import covariates
from lmmcli.analyses.context import Context
from lmmcli.analyses.means.scales import from_link
from lmmcli.analyses.plots.marks import points
from lmmcli.analyses.points import describe
from lmmcli.arrays import Array
from lmmcli.design.hypotheses.grid import Grid, is_estimable
from lmmcli.errors import SpecError, listing
from lmmcli.formula.expressions import is_condition
from lmmcli.formula.terms import Variable
from lmmcli.plots import Panel, Plot, Series

_MOST_PLOTS = 6
_MOST_LINES = 7  # the colours of the palette
_MOST_PANELS = 20
_STEPS = 40  # along the covariate


class _Fitted(NamedTuple):
    """LS-means and their limits, each (steps, cells)."""

    steps: Array
    cells: list[tuple[str, ...]]
    centre: Array
    lower: Array
    upper: Array


def curves(context: Context) -> Iterator[Plot]:
    if context.candidate.distribution.response == "categories":
        return
    coding = context.design.coding
    as_factors = [variable.names[0] for variable in coding.shapes if variable.makes_factor]
    names = [name for name in covariates(context) if name not in as_factors and np.ptp(context.frame.numbers(name))]
    for name in names[:_MOST_PLOTS]:
        with suppress(SpecError):  # the model has no LS-means, as when a covariate is made from text
            yield _along(context, name, [other for other in names if other != name])


def _factors(context: Context, name: str) -> tuple[list[Variable], Variable | None]:
    """Return the factors that make panels, and the one that makes lines.

    Factors that interact with the covariate come first, and then those that the spec compares.
    """
    coding = context.design.coding
    size = {factor: coding.shapes[factor].size for factor in filter(coding.is_factor, coding.shapes)}
    factors = [factor for factor in size if not (is_condition(factor.node) and name in factor.names)]
    terms = [term for term in coding.effects.terms if any(name in variable.names for variable in term)]
    interacting = [factor for factor in factors if any(factor in term for term in terms)]
    requests = context.analyses.get("differences", ())
    requests = requests if isinstance(requests, tuple) else (requests,)
    compared = [factor for factor in factors if any(factor.label == request.term for request in requests)]
    line = next((factor for factor in [*interacting, *compared, *factors] if size[factor] <= _MOST_LINES), None)
    panels = []
    n_panels = 1
    for factor in interacting:
        if factor != line and n_panels * size[factor] <= _MOST_PANELS:
            panels.append(factor)
            n_panels *= size[factor]
    return panels, line


def _along(context: Context, name: str, other_covariates: list[str]) -> Plot:
    frame = context.frame
    of_panels, of_lines = _factors(context, name)
    chosen = [*of_panels, *filter(None, [of_lines])]
    x = frame.numbers(name)
    steps, cells, centre, lower, upper = _fitted(context, chosen, name)
    observed = context.observed / context.designs.outcomes.trials
    panels: dict[str | None, list[Series]] = {}
    for i, cell in enumerate(cells):
        in_cell = np.ones(frame.n, bool)
        for factor, level in zip(map(frame.factor, chosen), cell):
            in_cell &= factor.codes == factor.levels.index(level)
        if not in_cell.any():
            continue
        colour = frame.factor(of_lines).levels.index(cell[-1]) if of_lines else 0
        label = describe({of_lines.label: cell[-1]}) if of_lines else None
        # A line runs over its own group's data, from the step before them to the step after.
        first = max(int(np.searchsorted(steps, x[in_cell].min(), "right")) - 1, 0)
        shown = slice(first, int(np.searchsorted(steps, x[in_cell].max())) + 1)
        band = Series("band", steps[shown], centre[shown, i], lower[shown, i], upper[shown, i], colour=colour)
        line = Series("line", steps[shown], centre[shown, i], label=label, colour=colour)
        title = describe({factor.label: level for factor, level in zip(of_panels, cell)})
        panels.setdefault(title, []).extend([band, points(x[in_cell], observed[in_cell], colour), line])
    response = context.response.label
    return Plot(
        name="curves",
        term=name,
        title=f"{response} along {name}",
        x_label=name,
        y_label=response,
        panels=[Panel(title, series) for title, series in panels.items()],
        caption=_caption(context, chosen, name, other_covariates),
    )


def _fitted(context: Context, chosen: list[Variable], name: str) -> _Fitted:
    x = context.frame.numbers(name)
    grid = partial(Grid, context.design, context.candidate.formula.offsets, chosen, weighting="equal")
    steps = [float(x.min())]
    at_steps = [grid({name: steps[0]}).means()]
    for value in np.linspace(x.min(), x.max(), _STEPS + 1)[1:].tolist():
        with suppress(SpecError):  # a transform is undefined here, as 1 / x is at 0
            at_steps.append(grid({name: value}).means())
            steps.append(value)
    estimable = np.concatenate([is_estimable(means.defects) for means in at_steps])
    estimates = context.fitted.tester.estimates(np.vstack([means.L for means in at_steps])).only(estimable)
    offsets = np.concatenate([means.offsets for means in at_steps])
    columns = estimates._replace(estimate=estimates.estimate + offsets).columns(context.settings.confidence)
    centre, lower, upper = (columns[column].reshape(len(steps), -1) for column in ("estimate", "lower", "upper"))
    if context.candidate.distribution.link != "identity":
        centre, lower, upper = from_link(context, np.array([centre, lower, upper]))
    return _Fitted(np.array(steps), at_steps[0].cells, centre, lower, upper)


def _caption(context: Context, chosen: list[Variable], name: str, other_covariates: list[str]) -> str:
    coding = context.design.coding
    caption = f"LS-means with {100 * context.settings.confidence:g}% confidence limits, over the observed values."
    factors = filter(coding.is_factor, coding.shapes)
    if averaged := [factor.label for factor in factors if factor not in chosen and name not in factor.names]:
        caption += f" Averaged over {listing(averaged, 5)}."
    if other_covariates:
        caption += f" At the mean of {listing(other_covariates, 5)}."
    return caption
