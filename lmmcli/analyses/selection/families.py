"""Which distributions can be compared by their likelihoods, and which is a special case of which."""

from lmmcli.errors import SpecError
from lmmcli.families.registry import FAMILIES
from lmmcli.formula.terms import Effects
from lmmcli.models.designs import Designs
from lmmcli.models.distribution import Distribution, Zeros, ZerosOptions, distribution_of

_WIDER = {"poisson": ("negative-binomial", "negative-binomial-linear"), "binomial": ("beta-binomial",)}


def other_distribution(
    own: Distribution, family: str | None, link: str | None, zeros: Zeros | None, dispersion: str | None
) -> Distribution:
    """Return that of an alternative. What it leaves out is as in the spec's own, if its family can take that."""
    family = family or own.family
    kind = FAMILIES.get(family)
    if link is None and kind and own.link in kind.links and not own.is_gaussian:
        link = own.link
    if zeros is None and own.zeros and kind:
        zeros = ZerosOptions(model=own.zeros, formula=own.effects_of("zeros").code())
    if dispersion is None and family == own.family and "dispersion" in dict(own.formulas):
        dispersion = own.effects_of("dispersion").code()
    other = distribution_of(family, link, zeros, dispersion, own.quadrature if kind else 1)
    if _measure(other) != _measure(own):
        raise SpecError(
            f"This model's likelihood is made of {_measure(other)}, and that of the spec's own of {_measure(own)}, "
            "so the two cannot be compared. Fit it in a spec of its own, and compare the checks of both."
        )
    if other.response == "events" != own.response:
        raise SpecError(f"`family: {family}` needs trials. Make it the spec's own, and list {own.family} here.")
    return other


def _measure(distribution: Distribution) -> str:
    if distribution.response == "categories":
        return "probabilities of categories"
    if distribution.response in ("events", "counts"):
        return "probabilities of counts"
    return "densities and a probability of zero" if distribution.zeros else "densities"


def is_within(designs: Designs, smaller: Distribution, larger: Distribution) -> bool:
    """Return whether the first is the second with some parameters fixed, perhaps on their bounds."""
    has_family = larger.family == smaller.family or larger.family in _WIDER.get(smaller.family, ())
    has_zeros = smaller.zeros == larger.zeros or (smaller.zeros is None and larger.zeros == "inflated")

    def spans(wider: Effects, narrower: Effects) -> bool:
        return designs.fixed(wider).overlap(designs.fixed(narrower)) is not None

    has_sides = all(spans(larger.effects_of(side), smaller.effects_of(side)) for side in ("zeros", "dispersion"))
    return has_family and has_zeros and has_sides and smaller.link == larger.link
