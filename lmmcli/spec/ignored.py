"""Keys that are valid, but have no effect beside the spec's other keys.

They get a warning and not an error, since one spec is often run with several settings, through --set.
"""

from collections.abc import Iterator
from typing import Any

from lmmcli.errors import Notice
from lmmcli.inference.registry import DF_METHODS
from lmmcli.spec.model import Spec


def ignored_options(spec: Spec) -> list[Notice]:
    analyses = spec.chosen_analyses()
    messages = []
    # A simulation runs Kenward-Roger's test whatever `ddf` is.
    if spec.information != "auto" and not DF_METHODS[spec.ddf].reads_information and "simulate" not in analyses:
        messages.append(f"`information` has no effect under `ddf: {spec.ddf}`. Remove it, or use `ddf: kenward-roger`.")
    messages += _beside_sandwich(spec)
    if "step" in analyses:
        messages += _unused_alphas(analyses["step"])
    return [Notice("option_ignored", message) for message in messages]


def _beside_sandwich(spec: Spec) -> Iterator[str]:
    analyses = spec.chosen_analyses()
    if spec.standard_errors == "model":
        if spec.cluster:
            yield "`cluster` has no effect under `standard_errors: model`. Remove it, or use `standard_errors: cr2`."
        return
    key = f"`standard_errors: {spec.standard_errors}`"
    if "confint" in analyses and analyses["confint"].method != "wald":
        yield f"{key} has no effect on profile and bootstrap limits, which trust the model. Use `method: wald`."
    for name in ("simulate", "power"):
        if name in analyses:
            yield f"{key} has no effect on `{name}`, whose tests use the model's own standard errors."


def _unused_alphas(step: Any) -> Iterator[str]:
    for kind, alpha, reduces in (
        ("random", step.alpha_random, step.reduce_random),
        ("fixed", step.alpha_fixed, step.reduce_fixed),
    ):
        if alpha is None:
            continue
        key = f"`step.alpha_{kind}`"
        if not reduces:
            yield f"{key} has no effect under `reduce_{kind}: false`, which keeps all {kind} terms. Remove one."
        elif step.criterion != "p":
            yield f"{key} has no effect under `criterion: {step.criterion}`. Remove it, or use `criterion: p`."
