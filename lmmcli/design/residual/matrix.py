"""The residual pattern on a set of rows: which rows are correlated, and the structure of each stratum."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmcli import limits
from lmmcli.arrays import Array, combine, is_nested, representatives
from lmmcli.covariance.linear import Independent
from lmmcli.covariance.pattern import Gaps, Layout
from lmmcli.covariance.structure import Structure
from lmmcli.dataset.levels import Factor
from lmmcli.design.frame import Frame
from lmmcli.design.random.effects import group_labels, grouping
from lmmcli.design.residual.axes import Grouping, no_axis, read_axis
from lmmcli.design.residual.composition import Component, Composition, Scaling, read_scaling
from lmmcli.design.residual.patterns import ComponentOptions, PatternOptions, group_term, names_of
from lmmcli.errors import DataError, Notice
from lmmcli.formula.terms import term_label


class Stratum(NamedTuple):
    label: str | None
    structure: Structure


class Source(NamedTuple):
    """What a pattern is built from."""

    frame: Frame
    holdable: bool = False  # see `Layout`
    offset: Array | float = 0.0  # the part of a fitted value that the engine does not see


@dataclass
class Residual:
    """R = Sigma_s[slot, slot] within each subject and stratum s, and zero between them."""

    options: PatternOptions
    strata: list[Stratum]
    stratum: Array  # of each row
    slot: Array  # each row's point in its stratum's structure, in the order of time
    subject: Grouping | None = None  # the rows that are correlated; None where R is diagonal
    gaps: Gaps = field(default_factory=Gaps)
    variance_groups: Factor | None = None  # rows with a variance of their own, each named as a condition
    notices: list[Notice] = field(default_factory=list)
    source: Source | None = None  # kept only if the variances follow the fitted values
    # Where rows are in different units: each parameter's size for a response of variance 1, or its ratio of SDs.
    scales: tuple[float, ...] = ()

    @cached_property
    def n_parameters(self) -> int:
        return sum(len(stratum.structure.parameters) for stratum in self.strata)

    @property
    def is_markov(self) -> bool:
        return self.subject is not None and all(stratum.structure.markov for stratum in self.strata)

    @cached_property
    def classes(self) -> tuple[Array, Array]:
        """The class of each row, and one row of each class.

        Rows of one stratum and slot form a class, since they have the same variance.
        """
        if len(self.strata) == 1 and self.strata[0].structure.size == 1:
            return self.slot, np.zeros(1, np.intp)
        codes, size = combine([(self.stratum, len(self.strata)), (self.slot, int(self.slot.max()) + 1)])
        return codes, representatives(codes, size)

    def take(self, rows: Array) -> "Residual":
        subject = self.subject and (self.subject[0][rows], self.subject[1])
        stratum, slot = self.stratum[rows], self.slot[rows]
        return replace(self, stratum=stratum, slot=slot, subject=subject, variance_groups=None, source=None)

    def at_fitted(self, fitted: Array) -> "Residual":
        """Return the same pattern, with these values of X beta + Z u in its variance function."""
        assert self.source
        return replace(residual_design(self.source, self.options, fitted + self.source.offset), scales=self.scales)


_ONE_VARIANCE = [Stratum(None, Independent.covariance(Layout([""], np.zeros(1), heterogeneous=False)))]


def plain_residual(n: int) -> Residual:
    zeros = np.zeros(n, np.intp)
    return Residual(PatternOptions(), _ONE_VARIANCE, zeros, zeros)


def no_residual(n: int) -> Residual:
    """Return the R of a family that has none."""
    zeros = np.zeros(n, np.intp)
    return Residual(PatternOptions(), [], zeros, zeros)


def residual_design(source: Source, options: PatternOptions, fitted: Array | None = None) -> Residual:
    """Build the residual pattern on the frame's rows.

    Until there are `fitted` values, a function of them is constant.
    """
    frame = source.frame
    if options.is_simple and not (options.time or options.by or options.correlated):
        return plain_residual(frame.n)
    by = group_term(options.by)
    strata = Factor(grouping(frame, by)[0], group_labels(frame, by)) if by else Factor(np.zeros(frame.n, np.intp), [""])
    if strata.size > limits.COVARIANCE_PARAMETERS:
        raise _too_many_parameters(options)
    components = [_component(frame, part, strata, fitted, options.has_any_length) for part in options.components]
    subject = _joined([c.series for c in components if not c.options.is_diagonal])
    if subject and not options.has_any_length:
        _require_short(frame, options, subject)
    overall = read_scaling(frame, options.variance, fitted) if options.sum else None
    composition = Composition(options, components, overall, subject, source.holdable)
    _require_distinct(frame, options, components)

    residual = Residual(options, [], strata.codes, np.zeros(frame.n, np.intp), subject)
    n_parameters = 0
    for position, label in enumerate(strata.levels):
        rows = np.flatnonzero(strata.codes == position)
        structure, residual.slot[rows] = composition.on(rows)
        residual.strata.append(Stratum(label if by else None, structure))
        n_parameters += len(structure.parameters)
        if n_parameters > limits.COVARIANCE_PARAMETERS:
            raise _too_many_parameters(options)
    axes = [axis for component in components for axis in component.axes]
    residual.gaps = min((axis.gaps for axis in axes), key=lambda gaps: gaps.shortest / gaps.usual)
    residual.notices = [notice for axis in axes for notice in axis.notices]
    residual.variance_groups = _variance_groups(options, strata, components[0], overall)
    residual.source = source if options.follows_fit else None
    return residual


def _component(
    frame: Frame, options: ComponentOptions, strata: Factor, fitted: Array | None, any_length: bool
) -> Component:
    series = strata.codes, strata.size
    if options.subject:
        series = combine([grouping(frame, group_term(options.subject)), series])
    scaling = read_scaling(frame, options.variance, fitted)
    if options.is_diagonal and not options.has_variance_per_time:
        return Component(options, series, [no_axis(frame, options)], scaling)
    if not options.is_diagonal and not any_length:
        _require_short(frame, options, series)
    return Component(options, series, [read_axis(frame, factor, series) for factor in options.factors], scaling)


def _joined(groupings: list[Grouping]) -> Grouping | None:
    """Return the finest grouping that keeps the groups of all these together."""
    if not groupings:
        return None
    for codes, size in groupings:
        if all(is_nested(*other, codes) for other in groupings):
            return codes, size
    from scipy import sparse

    starts = np.cumsum([0, *(size for _, size in groupings)])
    nodes = np.array([codes + start for (codes, _), start in zip(groupings, starts)])  # a node for each group
    links = (nodes[:-1].ravel(), nodes[1:].ravel())
    graph = sparse.coo_array((np.ones(len(links[0])), links), shape=(starts[-1], starts[-1]))
    size, labels = sparse.csgraph.connected_components(graph, directed=False)
    return labels[nodes[0]].astype(np.intp), int(size)


def _variance_groups(
    options: PatternOptions, strata: Factor, first: Component, overall: Scaling | None
) -> Factor | None:
    conditions = []
    if options.by:
        conditions.append(_condition(f"{':'.join(names_of(options.by))} =", strata))
    if not options.sum and not options.nugget and first.axes[0].options.has_variance_per_time:
        conditions.append(_condition("time", Factor(first.axes[0].codes, first.axes[0].labels)))
    scaling = overall if options.sum else first.scaling
    if scaling and scaling.options.levels and not conditions:
        conditions.append(_condition(f"{scaling.options.levels} =", Factor(scaling.codes, scaling.labels)))
    if not conditions:
        return None
    codes, size = combine([(np.zeros_like(strata.codes), 1), *((c.codes, c.size) for c in conditions)])
    rows = representatives(codes, size).tolist()
    return Factor(codes, [" and ".join(c.levels[c.codes[row]] for c in conditions) for row in rows])


def _condition(words: str, factor: Factor) -> Factor:
    return Factor(factor.codes, [f"{words} {level}" for level in factor.levels])


def _who(frame: Frame, options: ComponentOptions, row: int) -> str:
    subject = group_term(options.subject)
    if not subject:
        return "The one series or field (there is no `subject`)"
    return f"{term_label(subject)} '{group_labels(frame, subject)[grouping(frame, subject)[0][row]]}'"


def _require_distinct(frame: Frame, options: PatternOptions, components: list[Component]) -> None:
    """Refuse two rows that no part of the pattern tells apart, which would be perfectly correlated."""
    first = components[0]
    if options.correlated:
        if options.nugget or any(c.options.nugget or c.options.is_diagonal for c in components):
            return
    elif options.subject and options.time and not options.sum:  # harmless to the fit, but a sign of faulty data
        first = first._replace(axes=[read_axis(frame, options, first.series)])
        components = [first]
    else:
        return
    points, _ = combine([grouping for component in components for grouping in component.groupings()])
    order = np.argsort(points, kind="stable")
    repeats = np.flatnonzero(np.diff(points[order]) == 0)
    if len(repeats):
        one, other = order[repeats[0] : repeats[0] + 2]
        point = " and ".join(axis.describe(one) for axis in first.axes)
        cure = "Remove or average the repeat, or use a `subject` column that tells the two series apart"
        if options.correlated:
            cure += ". If both are real measurements, add `nugget: true`"
        raise DataError(
            f"{_who(frame, first.options, one)} has {point} twice: on {frame.place(one)} and on "
            f"{frame.place(other)}. {cure}."
        )


def _require_short(frame: Frame, options: ComponentOptions, series: Grouping) -> None:
    counts = np.bincount(series[0])
    if counts.max() > limits.CORRELATED_ROWS:
        who = _who(frame, options, int(np.argmax(series[0] == counts.argmax())))
        raise DataError(
            f"{who} has {counts.max():,} rows; this residual pattern allows {limits.CORRELATED_ROWS:,} for one "
            "subject. Check that `subject` names the right column, or use ar1 or ar-time without a nugget, a `product` "
            "of two ar1, or a random intercept, which have no such limit.",
            "too_large",
        )


def _too_many_parameters(options: PatternOptions) -> DataError:
    return DataError(
        f"The residual pattern ({options.describe()}) has more than {limits.COVARIANCE_PARAMETERS:,} parameters, which "
        "is the limit. Use ar1, cs or fewer groups; if subjects have times of their own, use ar-time.",
        "too_large",
    )
