"""What a spec says about its models, before there are any data."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from lmmcli.design.coding import Scheme
from lmmcli.design.residual import PatternOptions
from lmmcli.engine import Optimizer
from lmmcli.formula.terms import Effects, Formula
from lmmcli.inference.tests import Ddf, Information
from lmmcli.options import Options, Probability


class Settings(Options, frozen=True, kw_only=True):
    """The spec's keys that say how every model is fitted and tested."""

    method: Literal["reml", "ml"] = "reml"
    ddf: Ddf = "satterthwaite"
    information: Information = "auto"
    coding: Scheme = "treatment"
    confidence: Probability = 0.95
    optimizer: Optimizer = "newton"
    seed: Annotated[int, Meta(ge=0, lt=2**32)] = 1


class Candidate(NamedTuple):
    formula: Formula
    residual: PatternOptions

    def with_fixed(self, fixed: Effects) -> "Candidate":
        return self._replace(formula=self.formula._replace(fixed=fixed))
