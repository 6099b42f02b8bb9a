"""The plots that a spec can ask for."""

from collections.abc import Callable, Iterable, Sequence

from lmmcli.analyses.context import Context
from lmmcli.analyses.needs import can_be_met, lacking_in
from lmmcli.models.needs import Need
from lmmcli.plots import Plot
from lmmcli.registry import Registry

PLOTS: Registry[Callable[[Context], Iterable[Plot]]] = Registry(
    "lmmcli.analyses.plots",
    {
        "means": "estimates:means",
        "curves": "curves:curves",
        "differences": "estimates:differences",
        "dropout": "dropout:dropout",
        "forest": "dropout:forest",
        "tipping": "dropout:tipping",
        "panel": "assessors:panel",
        "simulation": "simulation:simulation",
        "power": "power:power",
        "biplot": "factors:biplot",
        "g_correlation": "factors:g_correlation",
        "subjects": "subjects:subjects",
        "caterpillar": "random_effects:caterpillar",
        "marginal_residuals": "residuals:marginal_residuals",
        "covariance_misfit": "subjects:covariance_misfit",
        "residual_index": "residuals:residual_index",
        "residual_fitted": "residuals:residual_fitted",
        "residual_qq": "residuals:residual_qq",
        "quantile_qq": "quantiles:quantile_qq",
        "quantile_fitted": "quantiles:quantile_fitted",
        "residual_autocorrelation": "dependence:residual_autocorrelation",
        "variogram": "dependence:variogram",
        "residual_map": "places:residual_map",
        "random_effect_index": "random_effects:random_effect_index",
        "random_effect_qq": "random_effects:random_effect_qq",
    },
)
# The analysis whose results a plot shows. The other plots show residuals or predictions.
SHOWS = {
    "means": "lsmeans",
    "differences": "differences",
    "simulation": "simulate",
    "power": "power",
    "biplot": "loadings",
    "dropout": "describe",
    "tipping": "sensitivity",
    "panel": "panel",
    "map": "map",
}
# The overview of several results draws these. Those that are in PLOTS are drawn for a single result too.
OVER_RESULTS = ("forest", "panel", "map", "profile")
_FOR_ANY_FAMILY = (
    "curves",
    "g_correlation",
    "caterpillar",
    "quantile_qq",
    "quantile_fitted",
    "random_effect_index",
    "random_effect_qq",
)


def describe_plots(context: Context, which: Sequence[str] | None) -> list[Plot]:
    """Return the plots named, or all that apply. One that cannot be made is a warning."""
    plots: list[Plot] = []
    for name in PLOTS if which is None else filter(PLOTS.__contains__, dict.fromkeys(which)):
        try:
            found = list(PLOTS[name](context)) if _can_be_made(context, name) else []
        except Exception as error:  # a plot must never cost the tables
            context.warn("plot_failed", f"The plot `{name}` could not be made ({type(error).__name__}: {error}).")
            continue
        if which and not found and name not in OVER_RESULTS:
            context.warn("plot_failed", f"The plot `{name}` was not drawn: this model has nothing for it to show.")
        plots += found
    return plots


def _can_be_made(context: Context, name: str) -> bool:
    if name in SHOWS:
        return SHOWS[name] in context.analyses
    needs = Need.G_AND_R_APART | Need.ONE_DATA_SET | (Need.VARIANCES if name in _FOR_ANY_FAMILY else Need.NORMAL_ERRORS)
    return can_be_met(needs, context.settings) and not needs & lacking_in(context.fitted)
