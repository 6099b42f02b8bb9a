"""The plot of simulated tests: the share of small p values against the nominal one."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import GREY
from lmmcli.analyses.uncertainty.simulate import SimulateOptions, simulated_p_values, tests_of
from lmmcli.arrays import Array
from lmmcli.plots import Panel, Plot, Series

_LARGEST_P = 0.2  # on the axis, unless some alpha is larger
_POINTS = 101


def simulation(context: Context) -> Iterator[Plot]:
    for options, p in context.shared(simulated_p_values):
        if len(p):
            yield _plot(options, tests_of(context.settings), p)


def _plot(options: SimulateOptions, tests: Sequence[str], p: Array) -> Plot:
    nominal = np.linspace(0, max(_LARGEST_P, *options.alpha), _POINTS)
    chance = special.ndtri(0.975) * np.sqrt(nominal * (1 - nominal) / len(p))  # 95% limits of a binomial share
    series = [
        Series("band", nominal, nominal, nominal - chance, nominal + chance, colour=GREY),
        Series("guide", nominal, nominal),
    ]
    for colour, (test, values) in enumerate(zip(tests, p.T)):
        shares = (values < nominal[:, None]).mean(axis=1)
        series.append(Series("line", nominal, shares, label=test, colour=colour))
    what = "size" if options.effect == 0 else f"power at {options.effect:g} times the fitted effect"
    return Plot(
        name="simulation",
        term=None,
        title=f"Tests of {options.term}: {what}",
        x_label="Nominal p",
        y_label="Share of data sets with a smaller p",
        panels=[Panel(None, series)],
        caption=f"{len(p):,} simulated data sets. Without an effect, a test that holds its level stays near the band.",
    )
