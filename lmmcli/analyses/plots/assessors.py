"""The plot of each assessor's scores beside those of the others."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lmmcli.analyses.context import Context
from lmmcli.analyses.plots.marks import GREY, MOST_ASSESSORS
from lmmcli.plots import Panel, Plot, Series
from lmmcli.tables import records


def panel(context: Context) -> Iterator[Plot]:
    """Yield it for one response. The plot of this name over several is the overview's."""
    by_assessor: dict[str, list[dict[str, Any]]] = {}
    by_product: dict[str, list[float]] = {}
    for row in records(context.tables["panel_means"]):
        by_assessor.setdefault(row["assessor"], []).append(row)
        by_product.setdefault(row["product"], []).append(row["mean"])
    products = sorted(by_product, key=lambda product: np.mean(by_product[product]))
    panels = []
    for assessor, rows in list(by_assessor.items())[:MOST_ASSESSORS]:
        rows.sort(key=lambda row: products.index(row["product"]))
        x = np.array([products.index(row["product"]) for row in rows])
        others, own = (np.array([row[name] for row in rows]) for name in ("others", "mean"))
        series = [
            Series("profile", x, others, others, others, "The others", GREY),
            Series("profile", x, own, own, own, "This assessor"),
        ]
        panels.append(Panel(assessor, series, products))
    caption = "Products are in the order of the panel's means."
    if len(by_assessor) > MOST_ASSESSORS:
        caption += f" The first {MOST_ASSESSORS} of {len(by_assessor):,} assessors."
    label = context.response.label
    yield Plot("panel", None, f"{label}: each assessor's product means", "", label, panels, caption)
