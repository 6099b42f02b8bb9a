"""What a report says of LS-means, and how it shows them."""

import math
from dataclasses import replace

from lmmcli.analyses.account import Account, Run, View, distinct, requests_of, take, view, without
from lmmcli.analyses.means.lsmeans.tables import LSMEANS, SED, LsmeansOptions
from lmmcli.analyses.means.slices import MeansOptions
from lmmcli.analyses.means.wording import basis_of, how_averaged, of_random_levels, on_scale, subject_of
from lmmcli.analyses.references import adjusted_by
from lmmcli.tables import Table, is_null, records

_OF_EACH_TEST = ("t", "p", "p_across")  # for an LS-mean, they test that it is zero
_SLOPES = replace(
    LSMEANS,
    title="Slopes ({ddf})",
    in_title={**LSMEANS.in_title, "slope": lambda title, slope: title.replace(" (", f" in {slope} (", 1)},
)


def account(run: Run, options: LsmeansOptions | tuple[LsmeansOptions, ...]) -> Account:
    requests = requests_of(options)
    sentences = []
    notes = how_averaged(run, requests)
    for request in requests:
        sentences.append(_definition(run, request))
        of_scale = on_scale(run, request, "Slopes" if request.slope else "LS-means")
        sentences += of_scale
        notes += of_scale
        if request.back_transform:
            sentences.append("Means and their limits were transformed back to the scale of the data.")
        if request.letters:
            method = adjusted_by("tukey" if request.letters is True else request.letters)
            alpha = 1 - (request.confidence or run.settings.confidence)
            rule = f"all pairwise tests at the {100 * alpha:.4g}% level, {method}"
            sentences.append(f"Letters (Piepho 2004) summarise {rule}.")
            subject = f"{subject_of(request)}: " if len(requests) > 1 else ""
            notes.append(f"{subject}Letters summarise {rule}.")
    sentences += of_random_levels(run, LSMEANS)
    notes = distinct(notes + of_random_levels(run, LSMEANS))
    table = _highest_first(run.tables.get(LSMEANS.name, {}))
    slopes = table.get("slope", [])
    means = take(table, [i for i, slope in enumerate(slopes) if not slope])
    trends = take(table, [i for i, slope in enumerate(slopes) if slope])
    lsd = "Average: the root of the mean variance of a difference. The LSD is t times that, and is not adjusted."
    headings = {"estimate": "LS-mean"}
    if of_family := {"events": "Probability", "counts": "Rate"}.get(run.settings.distribution.response):
        headings["back_estimate"] = of_family
    views = [
        View(LSMEANS, without(means, *_OF_EACH_TEST), notes, marks_significant=False, headings=headings),
        View(_SLOPES, trends, notes, headings={"estimate": "Slope"}),
        view(run, SED, lsd),
    ]
    return Account(distinct(sentences), views)


def _definition(run: Run, request: MeansOptions) -> str:
    what = f"Slopes in {request.slope}" if request.slope else "Least-squares (LS) means"
    return f"{what} average over any other factors {basis_of(run, request)}."


def _highest_first(table: Table) -> Table:
    """Return the table with each set of means that has letters sorted from the highest down.

    Other sets keep the order of their levels.
    """
    if "letters" not in table:
        return table
    rows = records(table)
    sets: list[list[int]] = []
    last_keys = None
    levels: set[str] = set()
    for position, row in enumerate(rows):
        keys = (row["term"], row["by"], row["at"], row["slope"], row.get("category"))
        if keys != last_keys or row["level"] in levels:  # the second, if two requests ask for the same means
            sets.append([])
            levels.clear()
        sets[-1].append(position)
        levels.add(row["level"])
        last_keys = keys
    for positions in sets:
        if any(rows[i]["letters"] for i in positions):
            positions.sort(key=lambda i: math.inf if is_null(rows[i]["estimate"]) else -rows[i]["estimate"])
    return take(table, [position for positions in sets for position in positions])
