"""The scales that means are given on, and the way from the model's to the response's."""

from typing import Any, Literal, TypeVar

from msgspec import structs

from lmmcli.analyses.context import Outline
from lmmcli.analyses.means.transforms import back_transform
from lmmcli.arrays import Array
from lmmcli.errors import SpecError
from lmmcli.formula.syntax import name_node, parse
from lmmcli.formula.terms import Response
from lmmcli.models.candidate import Settings
from lmmcli.models.needs import Need
from lmmcli.tables import title_suffix

Scale = Literal["link", "response", "population"]
AnyOptions = TypeVar("AnyOptions", bound=Any)

SCALE_WORDS = {"response": "on the response scale", "population": "averaged over the population"}
SCALE_IN_TITLE = title_suffix("{}", unless="link", words=SCALE_WORDS)

_OF_LINKS = {"logit": "log odds", "log": "log mean", "cloglog": "log hazard", "inverse": "inverse mean"}
_ANY_LOG = parse("log(y)")


def modelled(outline: Outline) -> Response:
    """Return what the linear predictor is the mean of, as if the link were a transform of the response."""
    response, link = outline.response, outline.candidate.distribution.link
    if link == "identity":
        return response
    label = f"the {_OF_LINKS.get(link, link)} of {response.label}"
    return Response(label, label, _ANY_LOG if link in ("log", "logit", "cloglog") else name_node("y"))


def from_link(outline: Outline, values: Array) -> Array:
    """Return (3, ...) estimates, lower limits and upper limits on the scale of the data."""
    distribution = outline.candidate.distribution
    if distribution.link == "identity" and distribution.response == "numbers":
        return back_transform(outline.response.node, outline.frame, values)
    if distribution.response == "categories":
        raise SpecError(
            "A mean of categories has no value on their scale. For the probability of each, use `scale: response`.",
            "back_transform",
        )
    if distribution.link in ("sqrt", "inverse"):
        return back_transform(parse("sqrt(y)" if distribution.link == "sqrt" else "1 / y"), outline.frame, values)
    return distribution.built().link.inverse(values)


def with_default_back_transform(options: AnyOptions, settings: Settings, of_differences: bool) -> AnyOptions:
    """Return the options with `back_transform` on, if it is not given, and the link gives it a plain meaning."""
    if options.back_transform is not None or settings.family == "gaussian":
        return options
    distribution = settings.distribution
    if of_differences:
        has_meaning = distribution.link in ("log", "logit") and options.is_a_ratio
    else:
        has_meaning = distribution.link != "identity" and distribution.response != "categories"
    if not has_meaning or options.scale != "link" or getattr(options, "slope", None):
        return options
    completed: AnyOptions = type(options)(**structs.asdict(options) | {"back_transform": True})
    return completed


def check_scale(scale: Scale, back_transform: bool | None) -> None:
    if back_transform and scale != "link":
        raise SpecError(
            f"Under `scale: {scale}` there is nothing left to transform. Remove this key.", "back_transform"
        )


def needs_of_scale(scale: Scale) -> Need:
    if scale == "link":
        return Need.NOTHING
    return Need.VARIANCES | (Need.ONE_FIT if scale == "population" else Need.ONE_RESPONSE)
