"""What a spec says of the response's distribution."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

from msgspec import Meta

from lmmcli import limits
from lmmcli.errors import SpecError, listing, located
from lmmcli.families.registry import FAMILIES
from lmmcli.formula.subgroups import without_constants
from lmmcli.formula.terms import Effects, Formula, Variable, parse_formula
from lmmcli.options import Options, Spellings

if TYPE_CHECKING:
    from lmmcli.families.family import Family

_OF_OTHER_PROGRAMS = {
    **dict.fromkeys(("normal", "gaussian()"), "gaussian"),
    **dict.fromkeys(("binary", "bernoulli", "logistic", "bin", "binomial()"), "binomial"),
    **dict.fromkeys(("betabinomial", "beta.binomial", "beta_binomial", "quasibinomial"), "beta-binomial"),
    **dict.fromkeys(("poi", "poisson()"), "poisson"),
    **dict.fromkeys(("nbinom2", "nbinom", "negbin", "dist=negbin", "nb", "nb2", "negbinomial"), "negative-binomial"),
    **dict.fromkeys(("negativebinomial", "negative.binomial", "negative_binomial"), "negative-binomial"),
    **dict.fromkeys(("nbinom1", "nb1", "quasipoisson"), "negative-binomial-linear"),
    **dict.fromkeys(("beta_family", "betareg"), "beta"),
    **dict.fromkeys(("t", "t_family", "tcentral", "student_t", "student-t", "scat"), "student"),
    **dict.fromkeys(("cumulative", "multinomial", "clmm", "polr", "ordered"), "ordinal"),
}
FAMILY_SPELLINGS = Spellings(_OF_OTHER_PROGRAMS)
_LINK_SPELLINGS = Spellings({"cumlogit": "logit", "cumprobit": "probit", "cll": "cloglog", "cumcll": "cloglog"})

LinkName = Annotated[Literal["identity", "logit", "probit", "cloglog", "log", "sqrt", "inverse"], _LINK_SPELLINGS]
Points = Annotated[int, Meta(ge=1, le=limits.QUADRATURE_POINTS)]
ZerosModel = Literal["inflated", "hurdle"]

_CONSTANT = Effects(True, ())


class ZerosOptions(Options, frozen=True, kw_only=True):
    """Zeros beyond the family's own, or in place of them. `formula` has fixed effects for the logit of their share."""

    model: ZerosModel = "inflated"
    formula: str = "~ 1"


Zeros = bool | ZerosModel | ZerosOptions


class Distribution(NamedTuple):
    family: str = "gaussian"
    link: str = "identity"
    zeros: ZerosModel | None = None
    formulas: tuple[tuple[str, Effects], ...] = ()  # for `zeros` and `dispersion`, where they are not constant
    quadrature: int = 1

    @property
    def is_gaussian(self) -> bool:
        return self.family == "gaussian"

    @property
    def response(self) -> str:
        """What kind of values the family takes; see `Family.response`."""
        return FAMILIES[self.family].response if self.family in FAMILIES else "numbers"

    @property
    def has_parameters(self) -> bool:
        """Whether the family has any of its own."""
        return self.family in FAMILIES and bool(FAMILIES[self.family].sides or self.zeros)

    def effects_of(self, side: str) -> Effects:
        return dict(self.formulas).get(side, _CONSTANT)

    def variables(self) -> list[Variable]:
        return [variable for _, effects in self.formulas for variable in effects.variables()]

    def in_data(self, header: Collection[str], by: Collection[str]) -> "Distribution":
        reduced = {
            side: without_constants(Formula(effects.resolved(header), (), ()), by).fixed
            for side, effects in self.formulas
        }
        return self._replace(formulas=tuple(pair for pair in reduced.items() if pair[1] != _CONSTANT))

    def built(self) -> "Family":
        from lmmcli.families.links import LINKS
        from lmmcli.families.zeros import Hurdle, Inflated

        family = FAMILIES[self.family](LINKS[self.link])
        if self.zeros:
            return Hurdle(family) if self.zeros == "hurdle" else Inflated(family)
        return family

    def describe(self) -> str:
        """Return words such as 'poisson, log link; inflated zeros ~ season'."""
        parts = [f"{self.family}, {self.link} link"]
        if self.zeros:
            parts.append(f"{self.zeros} zeros ~ {self.effects_of('zeros').code()}")
        if self.effects_of("dispersion") != _CONSTANT:
            parts.append(f"dispersion ~ {self.effects_of('dispersion').code()}")
        return "; ".join(parts)


def distribution_of(
    family: str, link: str | None, zeros: Zeros | None, dispersion: str | None, quadrature: int
) -> Distribution:
    """Return what these keys of a spec stand for. Raises SpecError unless they suit each other."""
    kind = FAMILIES.get(family)
    links = kind.links if kind else ("identity",)
    if link and link not in links:
        cure = "Transform the response, as in log(y) ~ x, or name a `family`." if not kind else f"Use {listing(links)}."
        raise SpecError(f"`family: {family}` has no {link} link. {cure}", "link")
    if quadrature > 1 and not kind:
        raise SpecError("A Gaussian likelihood is exact. Remove `quadrature`, or name a `family`.", "quadrature")
    formulas = {}
    model = None
    if zeros:
        given = zeros if isinstance(zeros, ZerosOptions) else ZerosOptions(model="inflated" if zeros is True else zeros)
        model = given.model
        with located("zeros"):
            _require_zeros(family, kind.response if kind else "numbers", model)
            formulas["zeros"] = _fixed_effects(given.formula)
    if dispersion is not None:
        with located("dispersion"):
            _require_dispersion(family, kind)
            formulas["dispersion"] = _fixed_effects(dispersion)
    varying = tuple((side, effects) for side, effects in formulas.items() if effects != _CONSTANT)
    return Distribution(family, link or links[0], model, varying, quadrature)


def _require_zeros(family: str, response: str, model: str) -> None:
    if response not in ("counts", "positive", "shares"):
        raise SpecError(f"`family: {family}` takes no `zeros`: only counts, `gamma` and `beta` do. Remove the key.")
    if response != "counts" and model == "inflated":
        raise SpecError(f"`family: {family}` has no zeros of its own to inflate. Write `zeros: {{model: hurdle}}`.")


def _require_dispersion(family: str, kind: "type[Family] | None") -> None:
    if kind and any(side.name == "dispersion" for side in kind.sides):
        return
    cures = {
        "gaussian": "Let the variance differ with `residual: {by: ...}` or `residual: {variance: ...}`.",
        "poisson": "Use `family: negative-binomial`.",
        "binomial": "For events of several trials, use `family: beta-binomial`.",
    }
    raise SpecError(f"`family: {family}` has no dispersion of its own. {cures.get(family, 'Remove the key.')}")


def _fixed_effects(text: str) -> Effects:
    left, formula = parse_formula(text if "~" in text else f"~ {text}")
    if left or formula.random or formula.offsets or formula.fixed.empty:
        raise SpecError("This formula takes fixed effects alone, and no left side. Write one such as ~ season.")
    return formula.fixed
