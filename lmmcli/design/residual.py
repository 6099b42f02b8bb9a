"""The spec's `residual` key, and the residual pattern on a set of rows."""

from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta, structs

from lmmcli import limits
from lmmcli.arrays import Array, combine, rank_within, renumber, representatives
from lmmcli.covariance.linear import Independent
from lmmcli.covariance.pattern import Gaps, Layout, Pattern
from lmmcli.covariance.registry import STRUCTURES
from lmmcli.covariance.structure import Structure
from lmmcli.dataset.levels import Factor
from lmmcli.design.frame import Frame
from lmmcli.design.times import Times, read_times, uneven_steps
from lmmcli.errors import DataError, Notice, SpecError
from lmmcli.formula.terms import Variable
from lmmcli.lazy import cached_property
from lmmcli.options import Options

if TYPE_CHECKING:
    StructureName = str
else:
    StructureName = Literal[tuple(STRUCTURES)]


class PatternColumn(NamedTuple):
    """A column of the data that a residual pattern reads."""

    name: str
    key: tuple[str | int, ...]  # that names it, within the pattern's options
    role: str  # in the `variables` table
    is_group: bool  # it is a factor even if it holds numbers


class PatternOptions(Options, frozen=True, kw_only=True):
    """A residual covariance pattern. Where it replaces another, it inherits that one's subject and time."""

    structure: StructureName = "independent"
    subject: str | None = None
    time: str | None = None
    heterogeneous: bool | None = None
    by: str | None = None
    bands: Annotated[int, Meta(ge=1)] | None = None
    positive: bool = False

    @property
    def kind(self) -> type[Pattern]:
        return STRUCTURES[self.structure]

    @property
    def correlated(self) -> bool:
        return not self.kind.diagonal

    @property
    def has_variance_per_time(self) -> bool:
        return self.kind.heterogeneous_by_default if self.heterogeneous is None else self.heterogeneous

    @property
    def is_linear(self) -> bool:
        return self.kind.covariance(Layout([""], np.zeros(1), self.has_variance_per_time)).linear

    def columns(self) -> list[PatternColumn]:
        columns = []
        if self.subject:
            columns.append(PatternColumn(self.subject, ("subject",), "subject", is_group=True))
        if self.time:
            columns.append(PatternColumn(self.time, ("time",), "time", is_group=False))
        if self.by:
            columns.append(PatternColumn(self.by, ("by",), "group", is_group=True))
        return columns

    def validate(self) -> None:
        if self.correlated and not self.subject:
            raise SpecError(f"{self.structure} needs `subject`: the column whose rows are correlated.", "structure")
        if (self.kind.needs_time or self.has_variance_per_time) and not self.time:
            what = self.structure if self.kind.needs_time else "`heterogeneous`"
            cure = "" if self.kind.needs_time else " For a variance in each group, use `by`."
            raise SpecError(f"{what} needs `time`: the column that orders a subject's rows.{cure}", "structure")
        if self.bands and not self.kind.has_bands:
            raise SpecError(f"`bands` applies to toeplitz and banded, not to {self.structure}. Remove it.", "bands")
        if self.positive and not self.correlated:
            raise SpecError("`positive` applies to correlations, and independent has none. Remove it.", "positive")

    def replaced_by(self, other: "str | PatternOptions") -> "PatternOptions":
        other = PatternOptions(structure=other) if isinstance(other, str) else other
        other = structs.replace(other, subject=other.subject or self.subject, time=other.time or self.time)
        other.validate()
        return other

    def describe(self) -> str:
        parts = [
            ("heterogeneous " if self.has_variance_per_time and not self.kind.heterogeneous_by_default else "")
            + self.structure
        ]
        parts += ["with one variance"] * (self.kind.heterogeneous_by_default and not self.has_variance_per_time)
        parts += [f"with {self.bands} bands"] * bool(self.bands)
        parts += [f"over {self.time}"] * bool(self.time and (self.correlated or self.has_variance_per_time))
        parts += [f"within {self.subject}"] * self.correlated + [f"for each {self.by}"] * bool(self.by)
        return " ".join(parts)


class ResidualOptions(PatternOptions, frozen=True, kw_only=True):
    """How the residuals of a subject vary and correlate, and the patterns to try in turn if that fit fails."""

    fallback: tuple[StructureName | PatternOptions, ...] = ()

    def patterns(self) -> list[PatternOptions]:
        own = PatternOptions(**{name: getattr(self, name) for name in PatternOptions.__struct_fields__})
        return [own, *(own.replaced_by(other) for other in self.fallback)]


class Stratum(NamedTuple):
    label: str | None
    structure: Structure


class Residual:
    """R = Sigma_s[slot, slot] within each subject and stratum s, and zero between them."""

    def __init__(self, options: PatternOptions, strata: list[Stratum], stratum: Array, slot: Array) -> None:
        self.options, self.strata, self.stratum, self.slot = options, strata, stratum, slot
        self.subject: tuple[Array, int] | None = None  # the rows that are correlated; None where R is diagonal
        self.gaps = Gaps()
        self.variance_groups: Factor | None = None  # rows with a variance of their own, each named as a condition
        self.notices: list[Notice] = []

    @cached_property
    def n_parameters(self) -> int:
        return sum(len(structure.parameters) for _, structure in self.strata)

    @cached_property
    def classes(self) -> tuple[Array, Array]:
        """Rows of one stratum and slot have the same variance. The class of each row, and one row of each class."""
        if len(self.strata) == 1 and self.strata[0].structure.size == 1:
            return self.slot, np.zeros(1, np.intp)
        codes, size = combine([(self.stratum, len(self.strata)), (self.slot, int(self.slot.max()) + 1)])
        return codes, representatives(codes, size)

    def take(self, rows: Array) -> "Residual":
        part = Residual(self.options, self.strata, self.stratum[rows], self.slot[rows])
        part.subject = self.subject and (self.subject[0][rows], self.subject[1])
        return part


_ONE_VARIANCE = [Stratum(None, Independent.covariance(Layout([""], np.zeros(1), heterogeneous=False)))]


def plain_residual(n: int) -> Residual:
    zeros = np.zeros(n, np.intp)
    return Residual(PatternOptions(), _ONE_VARIANCE, zeros, zeros)


def residual_design(frame: Frame, options: PatternOptions) -> Residual:
    if not (options.time or options.by or options.correlated):
        return plain_residual(frame.n)
    by = frame.factor(Variable.named(options.by)) if options.by else Factor(np.zeros(frame.n, np.intp), [""])
    subject = frame.factor(Variable.named(options.subject)) if options.subject else None
    series = subject and combine([(subject.codes, subject.size), (by.codes, by.size)])
    times = read_times(frame, options.time, options.kind) if options.time else None
    if subject and series and times:
        _require_distinct_times(frame, options, subject, series[0], times)
    if subject and series and options.correlated:
        _require_short_series(options, subject, series[0])
        times = times or _arrival_order(*series)
    elif not options.has_variance_per_time:
        times = None
    times = times or Times(np.zeros(frame.n, np.intp), [""], np.zeros(1))
    gaps = _gaps(series[0], times) if series and options.kind.needs_order else Gaps()
    strata, slot, n_parameters = [], np.zeros(frame.n, np.intp), 0
    for position, label in enumerate(by.levels):
        rows = (by.codes == position).nonzero()[0]
        slot[rows], present = renumber(times.codes[rows], len(times.labels))
        labels = [times.labels[i] for i in present.tolist()]
        layout = Layout(
            labels, times.positions[present], options.has_variance_per_time, options.bands, options.positive, gaps
        )
        too_many = len(labels) > limits.TIMES_PER_SUBJECT and (layout.heterogeneous or not options.kind.numeric_time)
        if not too_many:
            structure = options.kind.covariance(layout)
            n_parameters += len(structure.parameters)
        if too_many or n_parameters > limits.COVARIANCE_PARAMETERS:
            counts = [f"{len(times.labels):,} times"] * bool(options.time) + [f"{by.size:,} groups"] * bool(options.by)
            raise DataError(
                f"The residual pattern ({options.describe()}) is too large for {' and '.join(counts)}; the limits are "
                f"{limits.COVARIANCE_PARAMETERS:,} parameters and {limits.TIMES_PER_SUBJECT:,} times. Use ar1, cs or "
                "fewer groups; if subjects have times of their own, use ar-time.",
                "too_large",
            )
        strata.append(Stratum(label if options.by else None, structure))
    residual = Residual(options, strata, by.codes, slot)
    residual.subject = series if options.correlated else None
    residual.gaps = gaps
    conditions = [Factor(by.codes, [f"{options.by} = {level}" for level in by.levels])] if options.by else []
    if options.has_variance_per_time:
        conditions.append(Factor(times.codes, [f"time {label}" for label in times.labels]))
    residual.variance_groups = _all_of(conditions)
    residual.notices = uneven_steps(str(options.time), times, options.kind)
    return residual


def _all_of(conditions: list[Factor]) -> Factor | None:
    """The combinations of conditions that occur."""
    if not conditions:
        return None
    codes, size = combine([(np.zeros_like(conditions[0].codes), 1), *((c.codes, c.size) for c in conditions)])
    rows = representatives(codes, size).tolist()
    return Factor(codes, [" and ".join(c.levels[c.codes[row]] for c in conditions) for row in rows])


def _require_distinct_times(
    frame: Frame, options: PatternOptions, subject: Factor, series: Array, times: Times
) -> None:
    keys = series * len(times.labels) + times.codes
    order = np.argsort(keys, kind="stable")
    repeated = (np.diff(keys[order]) == 0).nonzero()[0]
    if len(repeated):
        first, second = order[repeated[0] : repeated[0] + 2]
        raise DataError(
            f"{options.subject} '{subject.levels[subject.codes[first]]}' has {options.time} = "
            f"{times.labels[times.codes[first]]} twice: on {frame.place(first)} and on {frame.place(second)}. Remove "
            "or average the repeat, or use a `subject` column that tells the two series apart."
        )


def _require_short_series(options: PatternOptions, subject: Factor, series: Array) -> None:
    counts = np.bincount(series)
    if counts.max() > limits.TIMES_PER_SUBJECT:
        name = subject.levels[subject.codes[np.argmax(series == counts.argmax())]]
        raise DataError(
            f"{options.subject} '{name}' has {counts.max():,} rows; a residual pattern allows "
            f"{limits.TIMES_PER_SUBJECT:,} for one subject. Check that `subject` names the right column, or use the "
            f"random intercept (1 | {options.subject}), which has no such limit.",
            "too_large",
        )


def _arrival_order(series: Array, size: int) -> Times:
    codes, counts = rank_within(series, size), np.bincount(series)
    return Times(codes, [""] * counts.max(), np.arange(counts.max()))


def _gaps(series: Array, times: Times) -> Gaps:
    order = np.lexsort((times.codes, series))
    lags = np.abs(np.diff(times.positions[times.codes[order]]))[np.diff(series[order]) == 0]
    return Gaps(float(lags.min()), float(np.median(lags))) if len(lags) else Gaps()
