"""The tables that every result has, and the sentences on how the model is fitted and tested."""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import combinations
from typing import Any

from lmmcli.analyses.account import Run, View, take, view, without
from lmmcli.analyses.summary.tables import COEFFICIENTS, FAMILY_PARAMETERS, VARIABLES, VARIANCE
from lmmcli.models.candidate import Settings
from lmmcli.tables import Table

_Row = dict[str, Any]
_SMALLEST_MATRIX = 3  # two effects have one covariance, which reads as well in the list

_DF = {
    "satterthwaite": "Satterthwaite's degrees of freedom (Satterthwaite 1946; Fai and Cornelius 1996)",
    "kenward-roger": "Kenward-Roger standard errors and degrees of freedom (Kenward and Roger 1997)",
    "kenward-roger-linear": (
        "Kenward-Roger standard errors and degrees of freedom (Kenward and Roger 1997), without the term in second "
        "derivatives"
    ),
    "residual": "the residual degrees of freedom",
    "asymptotic": "the normal and chi-square distributions",
}
_SANDWICHES = {
    "empirical": "empirical sandwich standard errors (Liang and Zeger 1986)",
    "cr2": "CR2 sandwich standard errors (Bell and McCaffrey 2002)",
    "cr3": "CR3 sandwich standard errors (Mancl and DeRouen 2001)",
}
_CODINGS = {
    "treatment": "A coefficient such as f[B] is the difference of level B from the reference level",
    "sas": "A coefficient such as f[B] is the difference of level B from the reference level",
    "sum": "A coefficient such as f[B] is the difference of level B from the mean of the levels",
}


def estimation(settings: Settings, n_covariance_parameters: int) -> str:
    if not settings.distribution.is_gaussian:
        return _approximation(settings, n_covariance_parameters > 0 or bool(settings.hold))
    if settings.hold and not n_covariance_parameters:
        return "No covariance parameter was estimated."
    if settings.optimizer == "mivque":
        return "Variances were estimated by MIVQUE(0), without iteration."
    if settings.method == "ml":
        return "The fit was by maximum likelihood."
    return "The fit was by restricted maximum likelihood (Patterson and Thompson 1971)."


def _approximation(settings: Settings, has_random_effects: bool) -> str:
    if settings.method == "reml":
        integrated = "fixed and random effects" if has_random_effects else "fixed effects"
        return f"The fit was by restricted maximum likelihood, with Laplace's approximation over the {integrated}."
    if not has_random_effects:
        return "The fit was by maximum likelihood."
    if settings.quadrature == 1:
        return "The fit was by maximum likelihood, with Laplace's approximation."
    return (
        f"The fit was by maximum likelihood, with adaptive Gauss-Hermite quadrature on {settings.quadrature} points "
        "in each dimension (Pinheiro and Bates 1995)."
    )


def inference(settings: Settings, ddf: str, cluster: str | None) -> str:
    """Return the sentence that says how fixed effects were tested.

    `ddf` is the method that was used, as the table `fit` has it.
    """
    df = _DF.get(ddf, f"{ddf} degrees of freedom")
    if settings.standard_errors == "model":
        if settings.information != "auto" and ddf.startswith("kenward-roger"):
            df += f", from the {settings.information} information"
        return f"Tests and limits of fixed effects use {df}."
    if ddf == "satterthwaite":
        df = "Bell-McCaffrey degrees of freedom (Bell and McCaffrey 2002)"
    errors = _SANDWICHES[settings.standard_errors]
    return f"Tests and limits of fixed effects use {errors}, clustered by {cluster}, and {df}."


def basic_views(run: Run) -> list[View]:
    notes = []
    if run.settings.coding in _CODINGS and any(row["role"] == "factor" for row in run.rows(VARIABLES)):
        notes.append(f"{_CODINGS[run.settings.coding]}. Its meaning changes with the terms that it interacts with.")
    return [
        *_variance_views(run),
        _family_view(run),
        view(run, COEFFICIENTS, *notes)._replace(part="details", marks_significant=False),
        view(run, VARIABLES)._replace(part="details"),
    ]


def _family_view(run: Run) -> View:
    notes = []
    if run.settings.distribution.has_parameters:
        for side in run.settings.distribution.built().sides:
            if side.name in ("dispersion", "zeros"):
                scale = "logit" if side.name == "zeros" else "log"
                notes.append(f"{side.name.capitalize()}: the {scale} of {side.meaning}.")
    if any(row["term"] != "(Intercept)" and row["part"] != "threshold" for row in run.rows(FAMILY_PARAMETERS)):
        notes.append("Transformed back, an intercept is the parameter itself, and any other term a ratio.")
    if run.settings.distribution.response == "categories":
        notes.append("The link of P(y <= a category) is its threshold less the linear predictor.")
    shown = view(run, FAMILY_PARAMETERS, *notes)
    table = shown.table if run.settings.distribution.formulas else without(shown.table, "t", "p")
    return shown._replace(table=table, part="variances", marks_significant=False)


def _variance_views(run: Run) -> list[View]:
    """Return the list of parameters, less the covariances that make a whole matrix, and then those matrices."""
    rows = run.rows(VARIANCE)
    blocks: dict[tuple[str, str | None], list[_Row]] = {}
    for row in rows:
        blocks.setdefault((row["group"], row["stratum"]), []).append(row)
    matrices = {key: matrix for key, block in blocks.items() if (matrix := _matrix(block))}
    listed = [i for i, row in enumerate(rows) if not (row["term2"] and (row["group"], row["stratum"]) in matrices)]
    table = take(run.tables[VARIANCE.name], listed)
    headings = {}
    if set(table["kind"]) == {"variance"}:
        table = without(table, "kind")
        headings["estimate"] = "Variance"
    notes = ["Share: the part of an observation's variance, on average over the data."] if len(listed) > 1 else []
    if listed and not run.settings.distribution.is_gaussian:
        notes = ["All are on the link scale. A share is of their sum and of the variance that the family adds there."]
    if any(row["kind"] == "covariance" and row["share"] == 0 and row["estimate"] for row in rows):
        notes.append("Where shares would cancel, each is what its column adds to those before it, as if centred.")
    if specific := _whole_variances(rows):
        table["kind"] = ["specific variance" if i in specific else rows[i]["kind"] for i in listed]
        table["whole"] = [specific.get(i) for i in listed]
        table["sd"] = [None if i in specific else rows[i]["sd"] for i in listed]
        headings["whole"] = "Whole variance"
        notes.append("A specific variance is what the common factors leave. The whole one adds the squared loadings.")
    if list(blocks) == list(matrices) == [("Residual", None)]:  # each observation has just one of these variances
        table = without(table, "share")
        notes = []
    return [View(VARIANCE, table, notes, "variances", headings=headings), *matrices.values()]


def _whole_variances(rows: list[_Row]) -> dict[int, float]:
    """Return, by its position, each specific variance of a factor-analytic structure plus its squared loadings."""
    common: dict[tuple[object, ...], float] = defaultdict(float)
    for row in rows:
        if row["kind"] == "loading":
            common[row["group"], row["stratum"], row["term"]] += row["estimate"] ** 2
    keys = {i: (row["group"], row["stratum"], row["term"]) for i, row in enumerate(rows) if row["kind"] == "variance"}
    return {i: rows[i]["estimate"] + common[key] for i, key in keys.items() if key in common}


def _matrix(block: list[_Row]) -> View | None:
    """Return a block of parameters as a covariance matrix, or None if it is small or incomplete.

    Each term must have a variance, and each pair of terms a covariance or a correlation.
    """
    variances = [row for row in block if row["kind"] == "variance"]
    terms = [row["term"] for row in variances]
    pairs = [row for row in block if row["term2"]]
    correlations = {frozenset((row["term"], row["term2"])): row["correlation"] for row in pairs}
    is_whole = len(pairs) == math.comb(len(terms), 2) and set(correlations) == set(
        map(frozenset, combinations(terms, 2))
    )
    if len(terms) < _SMALLEST_MATRIX or not is_whole:
        return None

    def entry(i: int, j: int) -> float:
        if i == j:
            return variances[i]["estimate"]
        correlation = correlations[frozenset((terms[i], terms[j]))]
        if i > j:
            return correlation
        sds = variances[i]["sd"] * variances[j]["sd"]
        return correlation * sds if sds else 0.0  # beside a variance of zero there is no correlation

    headings = {f"column {j}": term for j, term in enumerate(terms)}
    table: Table = {"term": terms}
    table |= {name: [entry(i, j) for i in range(len(terms))] for j, name in enumerate(headings)}
    first = block[0]
    owner = ", ".join(filter(None, [first["group"], first["stratum"]]))
    declaration = replace(VARIANCE, name="covariance_matrix", title=f"Covariance matrix: {owner}", plots=())
    note = "Variances are on the diagonal, covariances above it and correlations below it."
    return View(declaration, table, [note], "variances", headings=headings)
