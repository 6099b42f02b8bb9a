"""What a spec says about its models, before there are any data."""

from collections.abc import Collection
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from lmmcli.design.fixed.coding import Scheme
from lmmcli.design.residual.patterns import PatternOptions, group_term
from lmmcli.engine import Optimizer
from lmmcli.formula.subgroups import without_constants
from lmmcli.formula.terms import Effects, Formula, Term
from lmmcli.inference.registry import DF_METHODS
from lmmcli.inference.tests import Ddf, Information, StandardErrors
from lmmcli.models.distribution import Distribution, LinkName, Points, Zeros, distribution_of
from lmmcli.options import Options, Probability


class HoldOptions(Options, frozen=True, kw_only=True):
    """Takes one row of the `variance` table as known. Give as many of its keys as single it out."""

    group: str
    stratum: str | None = None
    term: str | None = None
    term2: str | None = None
    value: float


class Settings(Options, frozen=True, kw_only=True):
    """The spec's keys that say how every model is fitted and tested."""

    by: tuple[str, ...] = ()
    pool: str | None = None
    weights: str | None = None
    method: Literal["reml", "ml"] = "reml"
    ddf: Ddf = "satterthwaite"
    information: Information = "auto"
    standard_errors: StandardErrors = "model"
    cluster: tuple[str, ...] = ()
    coding: Scheme = "treatment"
    confidence: Probability = 0.95
    optimizer: Optimizer = "newton"
    seed: Annotated[int, Meta(ge=0, lt=2**32)] = 1
    hold: tuple[HoldOptions, ...] = ()
    family: str = "gaussian"
    link: LinkName | None = None
    trials: Annotated[float, Meta(ge=1)] | str | None = None
    event: str | None = None
    zeros: Zeros | None = None
    dispersion: str | None = None
    quadrature: Points = 1

    @property
    def distribution(self) -> Distribution:
        return distribution_of(self.family, self.link, self.zeros, self.dispersion, self.quadrature)

    @property
    def needs_units(self) -> bool:
        """Whether the tests need to know the clusters or the subjects."""
        return self.standard_errors != "model" or DF_METHODS[self.ddf].method.by_term


class Candidate(NamedTuple):
    formula: Formula
    residual: PatternOptions
    distribution: Distribution = Distribution()

    @property
    def subject(self) -> Term:
        """The columns of `residual.subject`, if it is given."""
        return tuple(dict.fromkeys(column.variable for column in self.residual.columns() if column.role == "subject"))

    @property
    def subjects(self) -> list[Term]:
        """The same for each part of a sum."""
        return list(dict.fromkeys(group_term(part.subject) for part in self.residual.components if part.subject))

    def in_data(self, header: Collection[str], by: Collection[str]) -> "Candidate":
        """Return the candidate for data with these column names, and within one group of the `by` columns."""
        formula = without_constants(self.formula.resolved(header), by)
        return Candidate(formula, self.residual, self.distribution.in_data(header, by))

    def with_fixed(self, fixed: Effects) -> "Candidate":
        return self._replace(formula=self.formula._replace(fixed=fixed))
