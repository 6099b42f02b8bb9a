"""The means of a term's cells, within each combination of `by` and `at`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Context, Outline
from lmmcli.analyses.means.predicted import RandomRows, rows_of_cells, take, terms_of_cells
from lmmcli.analyses.means.scales import Scale, check_scale, needs_of_scale
from lmmcli.analyses.points import (
    At,
    Choices,
    Point,
    Value,
    describe,
    find_choices,
    labelled,
    levels_at,
    levels_in_file,
    name_slice,
    numbers_at,
    points_of,
)
from lmmcli.analyses.requests import Constant, Dropped, find_by, find_covariate, find_named_factor, names_constant
from lmmcli.design.fixed.matrix import FixedDesign
from lmmcli.design.hypotheses.grid import Grid, Means, Weighting
from lmmcli.design.names import cell_names
from lmmcli.errors import SpecError, listing, located, suggestion
from lmmcli.formula.terms import Term, term_label
from lmmcli.inference.tests import AnyTester
from lmmcli.models.needs import Need
from lmmcli.options import Options, Probability
from lmmcli.tables import Table, repeated


class MeansOptions(Options, frozen=True, kw_only=True):
    """The options that means, differences and contrasts share."""

    by: tuple[str, ...] = ()
    at: At = {}
    weights: Weighting = "equal"
    slope: str | None = None
    scale: Scale = "link"
    back_transform: bool | None = None
    confidence: Probability | None = None

    def needs(self) -> Need:
        suits_cohorts = self.weights == "equal" and self.slope is None
        return needs_of_scale(self.scale) | (Need.NOTHING if suits_cohorts else Need.ONE_RESPONSE)

    def __post_init__(self) -> None:
        check_scale(self.scale, self.back_transform)
        if self.scale == "population" and self.weights != "equal":
            raise SpecError("A mean over the population weights each row alike. Remove `weights`.", "weights")
        if self.slope is not None and self.back_transform:
            raise SpecError(
                "A slope is no value of the response, so it cannot be transformed back. Remove `back_transform`.",
                "back_transform",
            )


class Slice(NamedTuple):
    """The means of a term's cells within one combination of `by` and `at`, or their slopes in a column."""

    term: Term
    by: dict[str, str]
    at: dict[str, Value]
    slope: str | None
    means: Means
    random: RandomRows  # of the random terms whose effects the means include
    lacks_level: bool = False  # `at`, or its last cells, stand for levels that these rows lack
    scale: Scale = "link"  # on any other, L has columns for all parameters
    category: str | None = None  # of an ordinal response, whose probabilities these are

    @property
    def label(self) -> str:
        return term_label(self.term) if self.term else "1"

    @property
    def levels(self) -> list[str]:
        return cell_names(self.means.cells)

    def keys(self) -> dict[str, str | None]:
        return {"term": self.label, "by": describe(self.by), "at": describe(self.at)}

    def later_columns(self, count: int) -> Table:
        columns = repeated(count, scale=self.scale)
        return columns if self.category is None else columns | repeated(count, category=self.category)

    @property
    def is_linear(self) -> bool:
        """Whether its means are linear functions of beta alone."""
        return self.scale == "link" and not self.random

    def title(self, table: str) -> str:
        words = [f"{table}:", *(value for value in self.keys().values() if value)]
        if self.slope:
            words.append(f"slope {self.slope}")
        return " ".join(words)


def with_levels(outline: Outline, part: Slice, levels: Iterable[str]) -> Slice:
    """Return the slice with a cell for each of these levels.

    One that only other rows of the file have is not estimable.
    """
    present = part.levels
    for level in dict.fromkeys(levels):
        if level in present:
            continue
        if meant := [name for name, cell in zip(present, part.means.cells) if ":".join(cell) == level]:
            raise SpecError(f"'{level}' could be any of the cells {listing(map(repr, meant))}. Write one of those.")
        cell = _cell_in_file(outline, part.term, level)
        if cell is None:
            raise SpecError(f"{part.label} has no level '{level}'. {suggestion(level, present, 'levels')}")
        random = take(part.random, [*range(len(part.means.cells)), 0])  # any row will do for what is not estimable
        part = part._replace(means=_with_absent_cell(part.means, cell), random=random, lacks_level=True)
    return part


def _cell_in_file(outline: Outline, term: Term, text: str) -> tuple[str, ...] | None:
    """Return the level of each factor, if the text joins such levels by colons. A level may hold colons itself."""
    if not term:
        return None
    first, *others = term
    levels = levels_in_file(outline.frame, first)
    if not others:
        return (text,) if text in levels else None
    for level in levels:
        if text.startswith(f"{level}:"):
            rest = _cell_in_file(outline, tuple(others), text.removeprefix(f"{level}:"))
            if rest is not None:
                return (level, *rest)
    return None


def _with_absent_cell(known: Means, cell: tuple[str, ...]) -> Means:
    """Return the means with one more cell, which has no rows.

    The new cell has a defect of its own, so nothing that involves it is estimable.
    """
    defects = np.pad(known.defects, ((0, 1), (0, 1)))
    defects[-1, -1] = 1
    L = np.pad(known.L, ((0, 1), (0, 0)))
    counts = np.insert(known.counts, len(known.cells), 0, axis=-1)
    return Means([*known.cells, cell], counts, L, defects, np.append(known.offsets, 0))


def slices(outline: Outline, term: Term, options: MeansOptions) -> list[Slice]:
    """Return the slices of a term's means, one for each combination of `by` and `at`.

    Levels under `at` make slices, as values do. For a factor of the term or of `by`, they pick what to list.
    """
    by = find_by(outline, options.by)
    if both := [variable.label for variable in term if variable in by]:
        raise SpecError(f"{listing(both)} is both in the term and under `by`. Keep it in one.", "by")
    slope = find_slope(outline, options.slope)
    if slope:
        _require_slopes_kept(outline, term, slope)
    choices = find_choices(outline, options.at, [*by, *term])
    picked = {variable: choices.pop(variable) for variable in [*by, *term] if variable in choices}
    points = points_of(choices)
    result: list[Slice] = []
    n_means = 0
    for point in points:
        whole = _shared_means_at(outline, (*by, *term), point, picked, options.weights, slope)
        n_means += len(whole.means.cells)
        if max(n_means, len(whole.means.cells) * len(points)) > limits.TABLE_ROWS:
            raise SpecError(f"This asks for over {limits.TABLE_ROWS:,} means. Use fewer values under `at`.")
        result += _split(whole, len(by))
    if not result:
        outline.warn("not_estimable", f"No cell of {term_label(term)} has the levels under `at`, so it has no rows.")
    for part in result:
        name_slice(outline, part.by)
        name_slice(outline, part.at)
    return result


# Responses with the same rows have the same design, and so the same L for their means.
_REMEMBERED: WeakKeyDictionary[FixedDesign, dict[object, Slice]] = WeakKeyDictionary()
_MOST_REMEMBERED = 30  # slices for each design,
_LARGEST_REMEMBERED = 2_000  # each with up to this many entries of L; hundreds of designs may be alive


def _shared_means_at(
    outline: Outline, listed: Term, point: Point, picked: Choices, weighting: Weighting, slope: str | None
) -> Slice:
    remembered = _REMEMBERED.setdefault(outline.design, {})
    picks = tuple((factor, tuple(levels)) for factor, levels in picked.items())
    key = outline.candidate.formula.offsets, listed, tuple(point.items()), picks, weighting, slope
    if key in remembered:
        return remembered[key]
    whole = _means_at(outline, listed, point, picked, weighting, slope)
    is_small = whole.means.L.size <= _LARGEST_REMEMBERED and len(remembered) < _MOST_REMEMBERED
    if is_small and not whole.random:  # `step` may keep other random terms for another response
        remembered[key] = whole
    return whole


def _means_at(
    outline: Outline, listed: Term, point: Point, picked: Choices, weighting: Weighting, slope: str | None
) -> Slice:
    """Return the means of all the listed factors' cells at one point."""
    design = outline.design
    levels = {factor: level for factor, level in levels_at(point).items() if factor in design.coding.shapes}
    held: Choices = {
        factor: [level] for factor, level in levels.items() if level in outline.frame.factor(factor).levels
    }
    chosen = [*held, *listed]
    terms = terms_of_cells(outline, chosen)
    random_columns = [variable for term in terms for variable in term.effects.variables()]
    offsets = outline.candidate.formula.offsets
    grid = Grid(design, offsets, chosen, numbers_at(point), weighting, slope, held | picked, random_columns)
    means = grid.means()
    if held:
        means = means._replace(cells=[cell[len(held) :] for cell in means.cells])
    lacks_level = len(held) < len(levels)
    if lacks_level:
        means = means._replace(counts=np.zeros_like(means.counts), defects=np.full((len(means.cells), 1), np.nan))
    return Slice(listed, {}, labelled(point), slope, means, rows_of_cells(outline, grid, terms), lacks_level)


def _split(whole: Slice, n_factors: int) -> Iterator[Slice]:
    """Yield a slice for each combination of the first factors' levels."""
    if not n_factors and whole.means.cells:
        yield whole
        return
    rows_of_slice: dict[tuple[str, ...], list[int]] = {}
    for row, cell in enumerate(whole.means.cells):
        rows_of_slice.setdefault(cell[:n_factors], []).append(row)
    for levels, rows in rows_of_slice.items():
        means = whole.means.take(rows)
        yield whole._replace(
            term=whole.term[n_factors:],
            by={factor.label: level for factor, level in zip(whole.term, levels)},
            means=means._replace(cells=[cell[n_factors:] for cell in means.cells]),
            random=take(whole.random, rows),
        )


def find_slope(outline: Outline, name: str | None) -> str | None:
    """Return the column, as the formula spells it."""
    if name is None:
        return None
    if names_constant(outline, name):
        raise Constant(name)
    with located("slope"):
        if find_named_factor(outline, name):
            raise SpecError(f"'{name}' is a factor, so it has no slope. For its trend, use `scheme: polynomial`.")
        return find_covariate(outline, name)


def _require_slopes_kept(outline: Outline, factors: Term, slope: str) -> None:
    """Raise Dropped if the spec's model had a term that lets slopes differ by these factors, and has lost it."""
    coding = outline.original_design.coding
    sloping = [term for term in coding.effects.terms if any(slope in v.names for v in coding.covariates(term))]
    by_factors = [term for term in sloping if set(term) - coding.covariates(term) == set(factors)]
    for terms in (by_factors, sloping):
        if terms and not set(terms) & set(outline.candidate.formula.fixed.terms):
            raise Dropped(term_label(terms[0]))


def tested_term(outline: Outline, part: Slice) -> Term:
    """Return the term whose df the slice's tests take, where the method goes by terms."""
    coding = outline.design.coding
    covariates = [v for v in coding.shapes if part.slope in v.names and not coding.is_factor(v)]
    return (*part.term, *covariates[:1])


def tester_of(context: Context, part: Slice | None) -> AnyTester:
    """Return the tests that take the slice's L, or without a slice an L in beta."""
    return context.fitted.joint_tester if part and part.scale != "link" else context.fitted.tester
