"""The kinds of model, by the spec's `family`. A new one is a module with a `Kind`, and one entry here."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Protocol

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine.fit import MixedFit
from lmmcli.engine.model import Model
from lmmcli.families.registry import FAMILIES
from lmmcli.models.candidate import Candidate
from lmmcli.models.designs import Designs
from lmmcli.models.distribution import FAMILY_SPELLINGS
from lmmcli.models.fitted import Fitted
from lmmcli.models.needs import Need
from lmmcli.registry import Registry

if TYPE_CHECKING:
    from lmmcli.engine.prediction import AnyProjector
    from lmmcli.engine.search.profile import Measure


class Kind(ABC):
    provides = Need.NOTHING  # of those needs that depend on the kind of model
    defaults: Mapping[str, str] = {}  # of the spec's keys, where they differ from those of `Settings`

    @abstractmethod
    def fit(self, designs: Designs, candidate: Candidate, observed: Array, reml: bool, near: Fitted | None) -> Fitted:
        """Return the fit, whose search may start from the estimates of `near`. Raises FitError if there is none."""

    def dense_width(self, designs: Designs, candidate: Candidate) -> float:
        """Prepare the fit, and return the width of a dense factor that takes as long. Raises if it is too large."""
        return designs.model(candidate).p


class Sampler(Protocol):
    def draw(self, rng: np.random.Generator) -> Array: ...


class Cohort(Protocol):
    """The fit of many responses."""

    @property
    def members(self) -> Array:
        """The positions of the responses that it kept."""

    def only(self, members: Array) -> MixedFit: ...


class Refitter(Protocol):
    """One model, ready to be fitted to other responses. Workers get a copy."""

    @property
    def suits_cohorts(self) -> bool: ...

    def alone(self, y: Array) -> MixedFit: ...

    def together(self, responses: Array) -> Cohort | None: ...


class MixedKind(Kind):
    """One whose fits are `MixedFit`s. Each method takes one of its own."""

    @abstractmethod
    def refitter(self, fit: Any, model: Model | None = None, reml: bool | None = None, shift: Any = 0.0) -> Refitter:
        """Return what fits this model again, or one with another X or other held values.

        `shift` is the offset of the model that responses are drawn from, less this one's.
        """

    @abstractmethod
    def sampler(self, fit: Any, beta: Array) -> Sampler:
        """Return what draws new responses, of the kind of `Fitted.y`, from the fit with this beta."""

    @abstractmethod
    def projector(self, fit: Any) -> "AnyProjector": ...

    @abstractmethod
    def limits_in_theta(self, fit: Any, measure: "Measure", z: float, largest_step: float) -> tuple[float, float]:
        """Return where the profile of an ML fit in a function of theta has risen by z^2."""

    @abstractmethod
    def limits_in_beta(self, fit: Any, l: Array, z: float) -> tuple[float, float]:
        """Return the same for l beta."""

    @abstractmethod
    def seconds(self, fit: Any) -> float:
        """Return a rough, repeatable guess at the time of one refit. It only decides whether workers pay."""


KINDS: Registry[Kind] = Registry(
    "lmmcli.models", {"gaussian": "gaussian:KIND", **dict.fromkeys(FAMILIES, "generalised:KIND")}
)


if TYPE_CHECKING:
    FamilyName = str
else:
    FamilyName = Annotated[Literal[tuple(KINDS)], FAMILY_SPELLINGS]


def kind_of(fitted: Fitted) -> MixedKind:
    """Return the kind of a fit, for code that has declared `Need.VARIANCES`."""
    kind = KINDS[fitted.candidate.distribution.family]
    assert isinstance(kind, MixedKind)
    return kind


def fit_candidate(
    designs: Designs, candidate: Candidate, observed: Array, reml: bool, near: Fitted | None = None
) -> Fitted:
    return KINDS[candidate.distribution.family].fit(designs, candidate, observed, reml, near)
