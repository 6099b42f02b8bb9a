"""The options and the tables of `sensitivity`."""

import math
from typing import Annotated, Literal

from msgspec import Meta

from lmmcli.analyses.dropout.imputation import Assumption
from lmmcli.errors import SpecError, located
from lmmcli.formula.expressions import parse_condition
from lmmcli.options import Options, Probability
from lmmcli.tables import T_TEST, Declaration

SENSITIVITY = Declaration(
    name="sensitivity",
    title="Sensitivity to dropout ({limits})",
    keys=("assume", "delta", "time", "contrast"),
    values=(*T_TEST, "n_imputed", "method"),
    on_request=("confidence",),
    hidden=("method",),
    plots=("forest", "tipping"),
)
TIPPING_POINTS = Declaration(
    name="tipping_points",
    title="The delta at which significance is lost",
    keys=("assume", "time", "contrast"),
    values=("delta", "note"),
)
DROPOUTS = Declaration(
    name="dropouts",
    title="Who was imputed",
    keys=("arm",),
    values=("n_subjects", "n_left", "n_covered", "n_with_gaps", "n_without_values", "covariates"),
    hidden=("covariates",),
)

USUAL_COPIES = 100
_MOST_DELTAS = 1_000


class SensitivityOptions(Options, frozen=True, kw_only=True):
    """Imputes the missed visits under assumptions about those who left, and compares each arm with the reference."""

    arm: str
    reference: str
    assume: tuple[Assumption, ...] = ("mar",)
    delta: tuple[float, ...] = (0.0,)
    only: str | None = None
    covariates: tuple[str, ...] | None = None
    method: Literal["conditional-mean", "multiple"] = "conditional-mean"
    copies: Annotated[int, Meta(ge=2, le=100_000)] | None = None
    confidence: Probability | None = None

    def __post_init__(self) -> None:
        if self.copies and self.method != "multiple":
            raise SpecError("Conditional means make no copies. Add `method: multiple`, or remove this.", "copies")
        if not self.assume:
            raise SpecError("Name at least one assumption, such as mar.", "assume")
        if not 1 <= len(self.delta) <= _MOST_DELTAS or not all(map(math.isfinite, self.delta)):
            raise SpecError(f"Give 1 to {_MOST_DELTAS:,} finite numbers.", "delta")
        with located("only"):
            parse_condition(self.only or "true")

    @property
    def assumptions(self) -> tuple[Assumption, ...]:
        return tuple(dict.fromkeys(self.assume))

    @property
    def deltas(self) -> list[float]:
        return list(dict.fromkeys(self.delta))

    @property
    def first_delta(self) -> float:
        """The one nearest to zero, which stands for the assumption itself."""
        return min(self.delta, key=abs)
