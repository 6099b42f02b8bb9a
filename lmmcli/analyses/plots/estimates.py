"""Plots of means, differences and simulated tests, drawn from the same rows as their tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from lmmcli.analyses.context import Context
from lmmcli.analyses.means.differences import reported_differences
from lmmcli.analyses.means.lsmeans import reported_means
from lmmcli.analyses.means.transforms import log_base
from lmmcli.analyses.requests import describe
from lmmcli.analyses.uncertainty.simulate import TESTS, SimulateOptions, simulated_p_values
from lmmcli.arrays import Array
from lmmcli.plots import Panel, Plot, Series
from lmmcli.tables import concat, records

_LINES, _PANELS, _NAMED = 7, 20, 110


def _intervals(
    kind: str, x: list[int], rows: list[dict[str, Any]], columns: str, label: str | None, colour: int
) -> Series:
    y, lower, upper = (np.array([row[name] for row in rows], float) for name in columns.split())
    return Series(kind, np.array(x), y, lower, upper, label, colour)


def means(context: Context) -> Iterator[Plot]:
    """The variable with most values runs along the axis, the next one makes lines, and the rest make panels."""
    by_term: dict[str, list[dict[str, Any]]] = {}
    for part, table in context.shared(reported_means):
        by_term.setdefault(part.label, []).extend(records(table))
    for term, rows in by_term.items():
        values = {name: list(dict.fromkeys(row["cell"][name] for row in rows)) for name in rows[0]["cell"]}
        if not values:
            continue
        axis, *others = sorted(values, key=lambda name: len(values[name]))[::-1]
        line = next((name for name in others if 1 < len(values[name]) <= _LINES), None)
        ranked = len(values[axis]) > 20 and not others
        if ranked:
            values[axis] = [
                row["cell"][axis] for row in sorted(rows, key=lambda row: -np.nan_to_num(row["estimate"], nan=-np.inf))
            ]
        position, groups = (
            {value: i for i, value in enumerate(values[axis])},
            dict[Any, dict[Any, list[dict[str, Any]]]](),
        )
        for row in rows:
            panel = describe({name: row["cell"][name] for name in others if name != line})
            groups.setdefault(panel, {}).setdefault(row["cell"].get(line), []).append(row)
        back = "back_estimate" in rows[0]
        columns = "back_estimate back_lower back_upper" if back else "estimate lower upper"
        sideways, panels = len(position) > 20, []
        for title, lines in list(groups.items())[:_PANELS]:
            series = [
                _intervals(
                    "profile" if line and not sideways else "intervals",
                    [position[row["cell"][axis]] for row in own],
                    own,
                    columns,
                    line and _text(level),
                    colour,
                )
                for colour, (level, own) in enumerate(lines.items())
            ]
            lettered = [row for own in lines.values() for row in own if row.get("letters")]
            marks = [(position[row["cell"][axis]], row[columns.split()[2]], row["letters"]) for row in lettered]
            panels.append(
                Panel(
                    title,
                    series,
                    list(map(_text, position)) if len(position) <= 3 * _NAMED else None,
                    marks=() if line else tuple(marks),
                )
            )
        response = " ".join(context.response.node.names()) if back else context.response.label
        caption = (
            f"With {100 * context.settings.confidence:g}% confidence limits."
            + " Means that share a letter do not differ." * bool(panels[0].marks)
        )
        caption += f" The first {_PANELS} of {len(groups)} panels." * (len(groups) > _PANELS)
        yield Plot(
            "means",
            term,
            f"{response}: LS-means of {term}",
            axis,
            response,
            panels,
            caption,
            line,
            sideways,
            lettered=True,
        )


def _text(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def differences(context: Context) -> Iterator[Plot]:
    alpha = 1 - context.settings.confidence
    for request, tables in context.shared(reported_differences):
        rows = [row for row in records(concat(tables, [])) if np.isfinite(row["estimate"])]
        named, total, ratio = len(rows) <= _NAMED, len(rows), request.back_transform
        if not rows:
            continue
        ranks = np.arange(total) if named else np.unique(np.linspace(0, total - 1, 200).astype(np.intp))
        if not named:
            ordered = sorted(rows, key=lambda row: -row["estimate"])
            rows = [ordered[i] for i in ranks]
        series, columns = [], "ratio ratio_lower ratio_upper" if ratio else "estimate lower_adjusted upper_adjusted"
        for significant, label, colour in ((True, f"p < {alpha:.3g}", 1), (False, f"p \u2265 {alpha:.3g}", -1)):
            if own := [i for i, row in enumerate(rows) if (row["p_adjusted"] < alpha) == significant]:
                series.append(
                    _intervals("intervals", ranks[own].tolist(), [rows[i] for i in own], columns, label, colour)
                )
        names = [
            ", ".join(filter(None, [row["at"], row["by"]]))
            + ": " * bool(row["at"] or row["by"])
            + f"{row['level1']} {'/' if ratio else '-'} {row['level2']}"
            for row in rows
        ]
        null = log_base(context.response.node) ** request.margin if ratio else request.margin
        method = "unadjusted" if request.method() == "none" else f"adjusted by {request.method()}"
        method += f", for tests against the margin {null:.3g}" * bool(request.margin)
        caption = (
            f"With {100 - 100 * alpha:g}% limits and p values, {method}."
            + f" {len(rows)} of {total:,} pairs, evenly spaced by size." * (not named)
        )
        term, response = rows[0]["term"], context.response.label
        yield Plot(
            "differences",
            request.name or term,
            f"{response}: differences of {term}" + f" ({request.name})" * bool(request.name),
            term if named else "Rank of the pair",
            "Ratio" if ratio else f"Difference in {response}",
            [Panel(None, series, names if named else None, (null,))],
            caption,
            sideways=True,
        )


def simulation(context: Context) -> Iterator[Plot]:
    for options, p in context.shared(simulated_p_values):
        if len(p):
            yield _simulation(options, p)


def _simulation(options: SimulateOptions, p: Array) -> Plot:
    nominal = np.linspace(0, max(0.2, *options.alpha), 101)
    series = [
        Series("line", nominal, (values < nominal[:, None]).mean(axis=1), label=test, colour=i)
        for i, (test, values) in enumerate(zip(TESTS, p.T))
    ]
    half = special.ndtri(0.975) * np.sqrt(nominal * (1 - nominal) / len(p))
    series = [
        Series("band", nominal, nominal, nominal - half, nominal + half, colour=-1),
        Series("guide", nominal, nominal),
        *series,
    ]
    what = "size" if options.effect == 0 else f"power at {options.effect:g} times the fitted effect"
    caption = f"{len(p):,} simulated data sets. Without an effect, a test that holds its level stays near the band."
    return Plot(
        "simulation",
        None,
        f"Tests of {options.term}: {what}",
        "Nominal p",
        "Share of data sets with a smaller p",
        [Panel(None, series)],
        caption,
    )
