"""The plots that a spec can ask for."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from lmmcli.analyses.context import Context
from lmmcli.analyses.plots import (
    curves,
    dependence,
    estimates,
    places,
    power,
    random_effects,
    residuals,
    simulation,
    subjects,
)
from lmmcli.models.notices import splits_variance_arbitrarily
from lmmcli.plots import Plot


class Kind(NamedTuple):
    describe: Callable[[Context], Iterable[Plot]]
    needs: str | None = None  # the analysis whose results it shows; the others show residuals or predictions


PLOTS = {
    "means": Kind(estimates.means, "lsmeans"),
    "curves": Kind(curves.curves),
    "differences": Kind(estimates.differences, "differences"),
    "simulation": Kind(simulation.simulation, "simulate"),
    "power": Kind(power.power, "power"),
    "subjects": Kind(subjects.subjects),
    "caterpillar": Kind(random_effects.caterpillar),
    "marginal_residuals": Kind(residuals.marginal_residuals),
    "covariance_misfit": Kind(subjects.covariance_misfit),
    "residual_index": Kind(residuals.residual_index),
    "residual_fitted": Kind(residuals.residual_fitted),
    "residual_qq": Kind(residuals.residual_qq),
    "residual_autocorrelation": Kind(dependence.residual_autocorrelation),
    "variogram": Kind(dependence.variogram),
    "residual_map": Kind(places.residual_map),
    "random_effect_index": Kind(random_effects.random_effect_index),
    "random_effect_qq": Kind(random_effects.random_effect_qq),
}


def describe_plots(context: Context, which: Sequence[str] | None) -> list[Plot]:
    """The plots named, or all that apply. One that cannot be made is a warning."""
    plots: list[Plot] = []
    for name in PLOTS if which is None else dict.fromkeys(which):
        try:
            found = _describe(context, PLOTS[name])
        except Exception as error:  # a plot must never cost the tables
            context.warn("plot_failed", f"The plot `{name}` could not be made ({type(error).__name__}: {error}).")
            continue
        if which and not found:
            context.warn("plot_failed", f"The plot `{name}` was not drawn: this model has nothing for it to show.")
        plots += found
    return plots


def _describe(context: Context, kind: Kind) -> list[Plot]:
    shows_residuals_or_predictions = kind.needs is None
    if shows_residuals_or_predictions and (
        context.settings.pool or context.fitted.is_layout or splits_variance_arbitrarily(context.fitted)
    ):
        return []
    return list(kind.describe(context))
