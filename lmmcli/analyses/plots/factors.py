"""Plots of a G that has many columns, such as that of genotypes at sites."""

from collections.abc import Iterator

import numpy as np

from lmmcli.analyses.breeding.axes import Axes
from lmmcli.analyses.breeding.loadings import found_axes
from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import BIPLOT_CAPTION, biplot_panel, correlation_plot
from lmmcli.analyses.variances.whole_g import whole_Gs
from lmmcli.plots import Panel, Plot, Series


def biplot(context: Context) -> Iterator[Plot]:
    for axes in context.shared(found_axes):
        shares = (axes.loadings**2).sum(axis=0) / axes.variances.sum()
        title = f"{context.response.label}: scores and loadings of {axes.of}"
        labels = [f"Axis {axis} ({share:.0%} of the variance)" for axis, share in enumerate(shares, start=1)]
        if len(shares) == 1:
            yield _on_one_axis(axes, title, labels[0])
            continue
        panel = biplot_panel(axes.levels, axes.scores[:, :2], axes.terms, axes.loadings[:, :2])
        yield Plot("biplot", axes.of, title, labels[0], labels[1], [panel], BIPLOT_CAPTION, is_map=True)


def _on_one_axis(axes: Axes, title: str, label: str) -> Plot:
    """With a single factor there is no plane to draw, so the loadings stand in a list."""
    series = Series("points", np.arange(len(axes.terms)), axes.loadings[:, 0])
    panel = Panel(None, [series], categories=axes.terms, guides=(0,))
    caption = "There is one factor, so only its loadings are drawn."
    return Plot("biplot", axes.of, title, "", label, [panel], caption, sideways=True)


def g_correlation(context: Context) -> Iterator[Plot]:
    """Yield a heat map for each G that `matrices` or `loadings` shows."""
    with_loadings = {axes.of for axes in context.shared(found_axes)} if "loadings" in context.analyses else set()
    for G in whole_Gs(context.fitted.mixed).values():
        is_shown = G.of in with_loadings or "g_correlation" in context.analyses.get("matrices", ())
        if is_shown and len(G.names) > 1:
            yield correlation_plot(
                "g_correlation", G.of, f"Correlations between the effects of {G.of}", G.names, G.correlation
            )
