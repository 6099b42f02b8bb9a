"""Build the structure of one stratum of R from its sums, products, nuggets and variance functions.

Each simple structure has rows of its own: its times or places. The whole has *points*: the combinations of those that
occur, told apart further wherever some part needs that. `Indexed` takes a structure from its rows to the points.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array, combine, rank_within, renumber, representatives
from lmmcli.covariance.combined import Indexed, Product, Sum
from lmmcli.covariance.linear import Independent
from lmmcli.covariance.parameter import Parameter
from lmmcli.covariance.pattern import Layout
from lmmcli.covariance.scaling import Exponential, Ratios, Scaled
from lmmcli.covariance.structure import Structure
from lmmcli.design.frame import Frame
from lmmcli.design.residual.axes import Axis, Grouping
from lmmcli.design.residual.patterns import ComponentOptions, PatternOptions, VarianceOptions, group_variable
from lmmcli.errors import DataError, FitError


class Scaling(NamedTuple):
    """What a variance function depends on."""

    options: VarianceOptions
    codes: Array  # of each row's level or value
    labels: list[str]  # of the levels
    u: Array  # for each value, what the exponent multiplies

    @property
    def grouping(self) -> Grouping:
        return self.codes, len(self.labels) or len(self.u)


def read_scaling(frame: Frame, options: VarianceOptions | None, fitted: Array | None) -> Scaling | None:
    if options is None:
        return None
    if options.levels:
        factor = frame.factor(group_variable(options.levels))
        return Scaling(options, factor.codes, list(factor.levels), np.zeros(0))
    x = fitted if options.follows_fit else frame.numbers(options.column)
    if x is None:  # there is no fit yet
        x = np.ones(frame.n)
    if options.power and not x.all():
        fault = FitError if options.follows_fit else DataError
        raise fault(
            f"'{options.column}' is 0 on {frame.place(int(np.argmin(x != 0)))}, and no power of zero is an SD. "
            f"Use `variance: {{exponential: {options.column}}}`, or leave such rows out."
        )
    u, codes = np.unique(np.log(np.abs(x)) if options.power else x, return_inverse=True)
    return Scaling(options, codes, [], u)


class Component(NamedTuple):
    """One part of a sum, or the whole pattern if there is no sum."""

    options: ComponentOptions
    series: Grouping  # the rows that it correlates
    axes: list[Axis]  # one for each structure of its product
    scaling: Scaling | None

    def groupings(self) -> list[Grouping]:
        return [self.series, *((axis.codes, len(axis.labels)) for axis in self.axes)]


class Composition:
    """`subject` joins the series of all components, and `overall` is the variance function of a whole sum."""

    def __init__(
        self,
        options: PatternOptions,
        components: list[Component],
        overall: Scaling | None,
        subject: Grouping | None,
        holdable: bool,
    ) -> None:
        self._options = options
        self._components = components
        self._overall = overall
        self._subject = subject
        self._holdable = holdable
        self._series = [self._series_within_subject(component) for component in components]

    def _series_within_subject(self, component: Component) -> Array | None:
        """Return each row's series, or None where the series need not be told apart within a subject.

        They are numbered afresh in each subject, so that subjects with the same plan have the same points.
        """
        codes, size = component.series
        if self._subject is None or component.options.is_diagonal or size == self._subject[1]:
            return None
        subjects, n_subjects = self._subject
        return rank_within(subjects[representatives(codes, size)], n_subjects)[codes]

    def on(self, rows: Array) -> tuple[Structure, Array]:
        """Return the structure for the rows of one stratum, and the point of each."""
        if self._options.is_simple:
            (axis,) = self._components[0].axes
            layout, slots = axis.layout(rows, axis.options.has_variance_per_time, False, self._holdable)
            return axis.options.kind.covariance(layout), slots
        slots, n_points = self._points(rows)
        points = rows[representatives(slots, n_points)]  # one row at each
        parts = [self._part(position, points) for position in range(len(self._components))]
        if not self._options.sum:
            return parts[0], slots
        parts = [_renamed(part, partial(_in_part, i + 1)) for i, part in enumerate(parts)]
        if self._options.nugget:
            parts.append(_nugget(n_points))
        return self._scaled(Sum(parts), self._overall, points), slots

    def _points(self, rows: Array) -> Grouping:
        features: list[Grouping] = []
        for component, series in zip(self._components, self._series):
            if series is not None:
                features.append((series, int(series.max()) + 1))
            features += component.groupings()[1:]
        scalings = [self._overall, *(component.scaling for component in self._components)]
        features += [scaling.grouping for scaling in scalings if scaling]
        points = combine([(np.zeros(len(rows), np.intp), 1), *((codes[rows], size) for codes, size in features)])
        if self._subject is None:
            return points
        subjects, n_subjects = self._subject
        repeats = rank_within(*combine([(subjects[rows], n_subjects), points]))  # a nugget tells these apart
        return combine([points, (repeats, int(repeats.max()) + 1)])

    def _part(self, position: int, points: Array) -> Structure:
        component, series = self._components[position], self._series[position]
        options = component.options
        groups = None if series is None else series[points]
        if options.is_diagonal:
            groups = np.arange(len(points))
        may_vanish = bool(self._options.sum) or options.nugget
        factors: list[Structure] = []
        for axis in component.axes:
            kind, is_first = axis.options.kind, not factors
            heterogeneous = is_first and axis.options.has_variance_per_time
            layout, rows = axis.layout(points, heterogeneous, may_vanish, self._holdable)
            rename = partial(_on_axis, axis.name, is_first) if options.product else _unchanged
            factors.append(Indexed(kind.covariance(layout) if is_first else kind(layout), rows, groups, rename))
        structure = Product(factors) if options.product else factors[0]
        if options.nugget:
            structure = Sum([structure, _nugget(len(points))])
        return self._scaled(structure, component.scaling, points)

    def _scaled(self, structure: Structure, scaling: Scaling | None, points: Array) -> Structure:
        if scaling is None:
            return structure
        if scaling.options.levels:
            codes, present = renumber(scaling.codes[points], len(scaling.labels))
            if len(present) == 1:
                return structure
            return Scaled(structure, Ratios([scaling.labels[i] for i in present.tolist()], codes))
        u = scaling.u[scaling.codes[points]]
        centre = 0.0 if self._holdable else float(u.mean())
        return Scaled(structure, Exponential(scaling.options.form, u, centre))


def _nugget(n_points: int) -> Structure:
    variance = Independent.covariance(Layout([""], np.zeros(1), heterogeneous=False, may_be_singular=True))
    return Indexed(variance, np.zeros(n_points, np.intp), np.arange(n_points), lambda p: p._replace(term="nugget"))


def _renamed(structure: Structure, rename: Callable[[Parameter], Parameter]) -> Structure:
    return Indexed(structure, np.arange(structure.size), None, rename)


def _unchanged(parameter: Parameter) -> Parameter:
    return parameter


def _in_part(number: int, parameter: Parameter) -> Parameter:
    return parameter._replace(term=f"part {number} {parameter.term}" if parameter.term else f"part {number}")


def _on_axis(axis: str, is_first: bool, parameter: Parameter) -> Parameter:
    """Return the parameter with the axis in its name.

    In a product, two structures may both have a rho, or the same labels.
    """
    if parameter.degree:
        return parameter
    if parameter.term2 is None:
        return parameter._replace(term2=axis)
    return parameter if is_first else parameter._replace(term=f"{axis} {parameter.term}")
