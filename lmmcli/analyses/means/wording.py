"""What the accounts of means, differences and contrasts have in common."""

from collections.abc import Sequence
from typing import Any

from lmmcli.analyses.account import (
    Run,
    distinct,
    joined,
)
from lmmcli.analyses.means.slices import MeansOptions
from lmmcli.analyses.points import Given
from lmmcli.analyses.summary.tables import VARIABLES
from lmmcli.tables import Declaration

_WEIGHTS = {"equal": "with equal weights", "proportional": "in proportion to their counts"}
DIRECTIONS = {"greater": "above", "less": "below"}


def of_random_levels(run: Run, declaration: Declaration) -> list[str]:
    groups = {row["name"] for row in run.rows(VARIABLES) if row["role"] == "group"}
    terms = distinct(run.tables.get(declaration.name, {}).get("term", ()))
    random = [term for term in terms if groups.intersection(term.split(":"))]
    if not random:
        return []
    return [f"Means of the random levels of {joined(random)} add their predicted effects (Henderson 1975)."]


def basis_of(run: Run, request: MeansOptions) -> str:
    """Return the weights of the other factors, and the values of the covariates."""
    parts = [_weights(request)]
    if request.at:
        parts.append(f"at {joined(_chosen(name, given) for name, given in request.at.items())}")
    if _held(run, request):
        parts.append(f"with {'other ' if request.at else ''}covariates at their means")
    return ", ".join(parts)


def _weights(request: MeansOptions) -> str:
    return "as they occur in the rows" if request.scale == "population" else _WEIGHTS[request.weights]


def _chosen(name: str, given: Given) -> str:
    if isinstance(given, tuple) and len(given) == 1:
        return f"{name} = {as_typed(given[0])}"
    return f"chosen values of {name}"


def _held(run: Run, request: Any) -> dict[str, float]:
    """Return the covariates that are at their means. Beside factor(x), x follows its levels."""
    if request.scale == "population":
        return {}
    rows = run.rows(VARIABLES)
    factors = [row["name"] for row in rows if row["role"] == "factor"]
    held = {}
    for row in rows:
        name = row["name"]
        follows = any(factor.endswith(f"factor({name})") for factor in factors)
        cancels = row["role"] == "offset" and request.scale == "link" and hasattr(request, "control")  # in a difference
        if row["role"] in ("covariate", "offset") and name not in request.at and not (follows or cancels):
            held[name] = row["mean"]
    return held


def how_averaged(run: Run, requests: Sequence[Any]) -> list[str]:
    """Return notes on how the means were averaged: one for all requests if they agree, and else one for each."""
    notes = []
    for request in requests:
        note = f"Any other factors are averaged {_weights(request)}"
        if held := _held(run, request):
            values = joined(f"{name} = {value:.5g}" for name, value in held.items())
            note += f", and covariates are at their means: {values}"
        notes.append(f"{note}.")
    if len(set(notes)) == 1:
        return notes[:1]
    return [f"{subject_of(request)}: {note}" for request, note in zip(requests, notes)]


def subject_of(request: Any) -> str:
    """Return the words that tell a request's rows from those of the others."""
    is_of_lsmeans = hasattr(request, "terms")
    subject = joined(request.terms or ["All terms"]) if is_of_lsmeans else request.name or request.term
    return f"{subject} within {joined(request.by)}" if getattr(request, "by", None) else subject


def as_typed(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def on_scale(run: Run, request: Any, subject: str) -> list[str]:
    """Return the sentences that say which scale a request's numbers are on, unless that is the data's own."""
    distribution = run.settings.distribution
    quantity = {"events": "probabilities", "categories": "the probabilities of each category"}
    what = quantity.get(distribution.response, "the family's means" if distribution.zeros else "expected responses")
    if request.scale == "population":
        what = quantity.get(distribution.response, "expected responses")
        over = joined(["the rows", "the random effects", *(["the zeros"] if distribution.zeros else [])])
        return [f"{subject} are {what}, averaged over {over}, with errors by the delta method."]
    sentences = []
    if request.scale == "response":
        group = "" if getattr(request, "random", False) else " for a typical group, whose random effects are 0"
        what = "transformed back to the scale of the data" if distribution.is_gaussian else what
        sentences.append(f"{subject} are {what}{group}, with errors by the delta method.")
    elif distribution.link != "identity":
        less = ", less the mean threshold" if distribution.response == "categories" and "eans" in subject else ""
        sentences.append(f"{subject} are on the {distribution.link} scale{less}.")
    if distribution.zeros:
        part = (
            "before its truncation at 0"
            if distribution.response == "counts" and distribution.zeros == "hurdle"
            else "without the extra zeros"
        )
        sentences.append(f"They describe the family {part}; `scale: population` includes the zeros.")
    return sentences


def name_of_ratio(run: Run) -> str:
    distribution = run.settings.distribution
    if distribution.link == "logit":
        return "Odds ratio"
    return "Rate ratio" if distribution.link == "log" and distribution.response == "counts" else "Ratio"
