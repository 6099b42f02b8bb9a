"""What a report says of a sensitivity analysis, and how it shows it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from lmmcli.analyses.account import Account, Run, View, joined, take, view, without
from lmmcli.analyses.dropout.options import DROPOUTS, SENSITIVITY, TIPPING_POINTS, USUAL_COPIES, SensitivityOptions

NAMES_OF_ASSUMPTIONS = {
    "mar": "missing at random",
    "jump-to-reference": "jump to reference",
    "copy-reference": "copy reference",
    "copy-increments": "copy increments in reference",
}
_COUNTS = {
    "n_left": "Left",
    "n_covered": "Of those, under the assumption",
    "n_with_gaps": "Missed an earlier visit",
    "n_without_values": "Without any value",
}
_FEW_DELTAS = 6  # beyond these, a report lists only the first, and leaves the others to the plot


def account(run: Run, options: SensitivityOptions) -> Account:
    rows = run.rows(SENSITIVITY)
    if not rows:
        return Account([], [])
    last = rows[-1]["time"]
    table = dict(run.tables[SENSITIVITY.name], assume=[NAMES_OF_ASSUMPTIONS[row["assume"]] for row in rows])
    table["delta"] = [f"{row['delta']:g}" for row in rows]
    table = without(table, "delta") if options.deltas == [0] else table
    headings = {"assume": "Assumption", "delta": "Delta", "estimate": "Difference", "n_imputed": "Imputed"}
    tipping = list(_tipping_sentences(run))
    notes = [_variance(options), *([] if run.is_alone else tipping)]  # alone, the findings have them
    main = take(table, [i for i, row in enumerate(rows) if _is_main(row, last, options)])
    earlier = [i for i, row in enumerate(rows) if row["time"] != last and row["delta"] == options.first_delta]
    counts = run.tables[DROPOUTS.name]
    views = [
        View(DROPOUTS, counts if options.only else without(counts, "n_covered"), headings=_COUNTS),
        View(SENSITIVITY, main, notes, headings=headings),
        View(
            replace(SENSITIVITY, title="The same at earlier times", plots=()),
            take(table, earlier),
            part="details",
            headings=headings,
        ),
        view(run, TIPPING_POINTS)._replace(table={}),  # the findings have all of it
    ]
    return Account([*_assumptions(run, options), _analysis(run, options), _variance(options)], views, tipping)


def _is_main(row: dict[str, Any], last: str, options: SensitivityOptions) -> bool:
    return row["time"] == last and (len(options.deltas) <= _FEW_DELTAS or row["delta"] == options.first_delta)


def main_rows(rows: list[dict[str, Any]], options: SensitivityOptions) -> list[dict[str, Any]]:
    """Return those of the report's main table."""
    return [row for row in rows if _is_main(row, rows[-1]["time"], options)]


def _assumptions(run: Run, options: SensitivityOptions) -> Iterator[str]:
    counts = run.rows(DROPOUTS)
    n_left, n_covered, n_subjects = (sum(row[name] for row in counts) for name in ("n_left", "n_covered", "n_subjects"))
    who = f"the {n_left:,} of {n_subjects:,} subjects who left"
    if options.only:
        who = f"the {n_covered:,} subjects who left and for whom {options.only} ({n_left:,} of {n_subjects:,} left)"
    if not run.is_alone:  # each result has its own counts
        who = f"the subjects who left{f' and for whom {options.only}' if options.only else ''}"
    names = joined(NAMES_OF_ASSUMPTIONS[assumption] for assumption in options.assumptions)
    is_reference_based = options.assumptions != ("mar",)
    source = f", with {options.reference} as the reference (Carpenter et al. 2013)" if is_reference_based else ""
    yield f"In a sensitivity analysis, the later visits of {who} were imputed from that model under {names}{source}."
    unless = ", except under copy reference before a dropout" if "copy-reference" in options.assume else ""
    yield f"All other missed visits were taken as missing at random{unless}."
    if options.deltas != [0]:
        low, high = min(options.delta), max(options.delta)
        size = f"of {low:g}" if low == high else f"from {low:g} to {high:g}"
        yield f"A delta {size} was then added to those later visits, in every arm but {options.reference}."


def _analysis(run: Run, options: SensitivityOptions) -> str:
    covariates = run.rows(DROPOUTS)[0]["covariates"]
    terms = joined([options.arm, *(covariates.split(", ") if covariates else [])])
    return f"At each time, the completed values were fitted by least squares on {terms}."


def _variance(options: SensitivityOptions) -> str:
    is_reference_based = options.assumptions != ("mar",)
    if options.method == "multiple":
        return (
            f"{options.copies or USUAL_COPIES:,} copies were drawn, each from a fit to a bootstrap of the subjects, "
            "and were pooled by Rubin's rules (Barnard and Rubin 1999)."
            + (" Under a reference-based assumption that variance is larger than the jackknife's." * is_reference_based)
        )
    return (
        "Imputation was by conditional means, with jackknife standard errors and normal tests (Wolbers et al. 2022)."
        + (" Under a reference-based assumption that variance is smaller than Rubin's." * is_reference_based)
    )


def restriction(run: Run, options: SensitivityOptions) -> str:
    """Return a sentence that says whom the assumptions cover, if that is not all who left."""
    if not options.only:
        return ""
    n_left, n_covered = (sum(row[name] for row in run.rows(DROPOUTS)) for name in ("n_left", "n_covered"))
    return f" That applies to {n_covered or 'none'} of the {n_left:,} who left: those for whom {options.only}."


def _tipping_sentences(run: Run) -> Iterator[str]:
    """Yield one for each contrast, and one for each reason that some assumptions have no tipping point."""
    by_outcome: dict[tuple[str, str | None], list[str]] = {}
    for row in run.rows(TIPPING_POINTS):
        under = f"under {NAMES_OF_ASSUMPTIONS[row['assume']]}"
        text = under if row["note"] else f"{row['delta']:.3g} {under}"
        by_outcome.setdefault((row["contrast"], row["note"]), []).append(text)
    for (contrast, note), texts in by_outcome.items():
        if note:
            yield f"{contrast} at the last time has no tipping point {joined(texts)}: {note}."
        else:
            yield f"{contrast} at the last time loses its significance at a delta of {joined(texts)}."
