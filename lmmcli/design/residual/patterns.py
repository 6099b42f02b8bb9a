"""The spec's `residual` key."""

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, Self

import numpy as np
from msgspec import Meta, structs

from lmmcli import limits
from lmmcli.covariance.linear import BandedUnstructured, Unstructured
from lmmcli.covariance.pattern import Layout, Pattern
from lmmcli.covariance.registry import OTHER_SPELLINGS, STRUCTURES
from lmmcli.errors import SpecError, listing
from lmmcli.formula.syntax import backticked, parse
from lmmcli.formula.terms import Term, Variable
from lmmcli.options import Options, Spellings

if TYPE_CHECKING:
    StructureName = str
else:
    StructureName = Annotated[Literal[tuple(STRUCTURES)], Spellings(OTHER_SPELLINGS)]

Columns = str | tuple[str, ...] | None
Key = tuple[str | int, ...]
FITTED = "fitted"  # in place of a column, under `variance`


def names_of(columns: Columns) -> tuple[str, ...]:
    return (columns,) if isinstance(columns, str) else columns or ()


def group_variable(text: str) -> Variable:
    """Return the column of this name. factor(year) takes its values as levels here, and leaves it numbers elsewhere."""
    call = re.fullmatch(r"(?:as\.)?factor\(\s*`?(.+?)`?\s*\)", text)
    return Variable(parse(f"factor({backticked(call[1])})")) if call else Variable.named(text)


def group_term(columns: Columns) -> Term:
    return tuple(map(group_variable, names_of(columns)))


class PatternColumn(NamedTuple):
    """A column of the data that a residual pattern reads."""

    variable: Variable
    key: Key  # that names it, within the pattern's options
    role: str  # in the `variables` table

    @property
    def name(self) -> str:
        return self.variable.names[0]

    @property
    def is_group(self) -> bool:
        """Whether it is a factor everywhere, even if it holds numbers."""
        return self.role in ("subject", "group") and not self.variable.makes_factor


class VarianceOptions(Options, frozen=True, kw_only=True):
    """Multiplies a row's SD by |x|^d, by exp(d x), or by a ratio for its level. x is a column, or `fitted`."""

    power: str | None = None
    exponential: str | None = None
    levels: str | None = None

    def __post_init__(self) -> None:
        if sum(name is not None for name in (self.power, self.exponential, self.levels)) != 1:
            raise SpecError("Give one of `power`, `exponential` and `levels`.")

    @property
    def form(self) -> str:
        return next(form for form in self.__struct_fields__ if getattr(self, form) is not None)

    @property
    def column(self) -> str:
        return str(getattr(self, self.form))

    @property
    def follows_fit(self) -> bool:
        return self.levels is None and self.column == FITTED

    def describe(self) -> str:
        words = {"power": "an SD that is a power of", "exponential": "an SD exponential in", "levels": "an SD for each"}
        return f"{words[self.form]} {self.column}"


class SimpleOptions(Options, frozen=True, kw_only=True):
    """One structure, over a time or over coordinates."""

    structure: StructureName = "independent"
    time: str | None = None
    coordinates: tuple[str, ...] = ()
    heterogeneous: bool | None = None
    bands: Annotated[int, Meta(ge=1)] | None = None
    positive: bool = False
    order: tuple[Annotated[int, Meta(ge=0, le=limits.ARMA_ORDER)], ...] = ()
    rank: Annotated[int, Meta(ge=1)] | None = None

    @property
    def kind(self) -> type[Pattern]:
        kind = STRUCTURES[self.structure]
        return BandedUnstructured if kind is Unstructured and self.bands else kind

    @property
    def has_variance_per_time(self) -> bool:
        return self.kind.heterogeneous_by_default if self.heterogeneous is None else self.heterogeneous

    def _validate_simple(self) -> None:
        kind, name = self.kind, self.structure
        if kind.needs_coordinates and not self.coordinates:
            raise SpecError(f"{name} needs `coordinates`: the columns that say where each row lies.", "structure")
        if kind.needs_coordinates and self.has_variance_per_time:
            raise SpecError(f"For unequal variances beside {name}, use `variance` or `by`.", "heterogeneous")
        if kind.needs_time and not self.time:
            raise SpecError(f"{name} needs `time`: the column that orders a subject's rows.", "structure")
        if self.has_variance_per_time and not self.time:
            message = "`heterogeneous` needs `time`: the column that orders a subject's rows."
            raise SpecError(f"{message} For a variance in each group, use `by`.", "structure")
        for key, applies in (
            ("coordinates", "needs_coordinates"),
            ("bands", "has_bands"),
            ("order", "has_order"),
            ("rank", "has_rank"),
        ):
            is_for_plots = key == "coordinates" and kind.diagonal
            if getattr(self, key) and not getattr(kind, applies) and not is_for_plots:
                takers = listing(other.name for other in STRUCTURES.values() if getattr(other, applies))
                raise SpecError(f"`{key}` applies to {takers}, not to {name}. Remove it.", key)
        if self.order and (len(self.order) != 2 or not any(self.order)):
            raise SpecError("`order` is [p, q]: the autoregressive and the moving-average terms, not both 0.", "order")
        if self.positive and (kind.diagonal or kind.has_order or kind.has_rank):
            raise SpecError(f"`positive` bounds correlation parameters, and {name} has none. Remove it.", "positive")

    def _describe_simple(self, as_correlation: bool = False) -> str:
        words = [self.structure]
        if self.kind.has_order:
            words = [f"arma({', '.join(map(str, self.order or (1, 1)))})"]
        if self.has_variance_per_time and not self.kind.heterogeneous_by_default:
            words.insert(0, "heterogeneous")
        if self.kind.heterogeneous_by_default and not self.has_variance_per_time and not as_correlation:
            words.append("with one variance")
        if self.kind.has_rank:
            words.append(f"of rank {self.rank or 1}")
        if self.bands:
            words.append(f"with {self.bands} bands")
        if self.kind.needs_coordinates:
            words.append(f"over {' and '.join(self.coordinates)}")
        elif self.time and (as_correlation or not self.kind.diagonal or self.has_variance_per_time):
            words.append(f"over {self.time}")
        return " ".join(words)

    def _simple_columns(self, *key: str | int) -> Iterator[PatternColumn]:
        if self.time:
            yield PatternColumn(Variable.named(self.time), (*key, "time"), "time")
        for name in self.coordinates:
            yield PatternColumn(Variable.named(name), (*key, "coordinates"), "coordinate")


class ComponentOptions(SimpleOptions, frozen=True, kw_only=True):
    """One structure or a product of several, within each subject. Without `subject`, all rows are one."""

    subject: Columns = None
    product: tuple[SimpleOptions, ...] = ()
    nugget: bool = False
    variance: VarianceOptions | None = None

    @property
    def factors(self) -> tuple[SimpleOptions, ...]:
        """The structures that multiply."""
        return self.product or (self,)

    @property
    def is_diagonal(self) -> bool:
        return not self.product and self.kind.diagonal

    def _require_no_structure(self, instead: str) -> None:
        """Refuse the keys of a single structure beside a product or a sum, where they have nothing to apply to."""
        plain = SimpleOptions()
        for key in SimpleOptions.__struct_fields__:
            if key != "time" and getattr(self, key) != getattr(plain, key):
                raise SpecError(f"With `{instead}`, give `{key}` in the part that it belongs to.", key)

    def _validate_component(self) -> None:
        if self.nugget and self.is_diagonal:
            raise SpecError("A nugget is an independent variance, which independent has already. Remove it.", "nugget")
        if not self.product:
            if self.structure == "cs" and not self.subject:  # one shift for all rows is what the intercept fits
                raise SpecError("cs needs `subject`: the column whose rows are correlated.", "structure")
            self._validate_simple()
            return
        self._require_no_structure("product")
        if len(self.product) < 2:
            raise SpecError("A product has two parts or more. Write one structure without `product`.", "product")
        for position, factor in enumerate(self.product):
            try:
                _validate_factor(factor, position, self.product[:position])
            except SpecError as error:
                raise error.under("product", position) from None

    def _describe_component(self) -> str:
        factors = [factor._describe_simple(as_correlation=i > 0) for i, factor in enumerate(self.factors)]
        text = " by ".join(factors)
        if self.subject and not self.is_diagonal:
            text += f" within {':'.join(names_of(self.subject))}"
        return text + self._describe_extras()

    def _describe_extras(self) -> str:
        extras = ["a nugget"] if self.nugget else []
        if self.variance:
            extras.append(self.variance.describe())
        return f" with {' and '.join(extras)}" if extras else ""

    def _component_columns(self, *key: str | int) -> Iterator[PatternColumn]:
        for variable in group_term(self.subject):
            yield PatternColumn(variable, (*key, "subject"), "subject")
        yield from self._simple_columns(*key)
        for position, factor in enumerate(self.product):
            yield from factor._simple_columns(*key, "product", position)
        if (variance := self.variance) and not variance.follows_fit:
            role = "group" if variance.levels else "covariate"
            variable = group_variable(variance.column) if variance.levels else Variable.named(variance.column)
            yield PatternColumn(variable, (*key, "variance", variance.form), role)

    def inheriting(self, other: "ComponentOptions") -> Self:
        """Return a copy with another pattern's subject, time and coordinates, where it needs them and gives none."""
        coordinates = self.coordinates or (other.coordinates if self.kind.needs_coordinates else ())
        subject = self.subject or other.subject
        return structs.replace(self, subject=subject, time=self.time or other.time, coordinates=coordinates)


def _validate_factor(factor: SimpleOptions, position: int, earlier: tuple[SimpleOptions, ...]) -> None:
    if not (factor.time or factor.kind.needs_coordinates):
        raise SpecError("Each part of a product needs `time` or `coordinates`: what it runs over.")
    if factor.time and factor.time in [other.time for other in earlier]:
        raise SpecError(f"Two parts of the product run over '{factor.time}'. Give each a column of its own.", "time")
    if position and (factor.heterogeneous or not factor.kind.is_correlation):
        raise SpecError("Only the first part of a product has variances. Put this one first.")
    factor._validate_simple()


class PatternOptions(ComponentOptions, frozen=True, kw_only=True):
    """A residual covariance pattern. Where it replaces another, it inherits that one's subject and time."""

    by: Columns = None
    sum: tuple[ComponentOptions, ...] = ()

    @property
    def name(self) -> str:
        if self.sum:
            return "sum"
        return "product" if self.product else self.structure

    @property
    def components(self) -> tuple[ComponentOptions, ...]:
        """The independent parts that add up."""
        return tuple(map(self._as_part, self.sum)) or (self,)

    def _as_part(self, part: ComponentOptions) -> ComponentOptions:
        """Return the part with what it inherits from the whole pattern.

        With a time, cs would take a subject's rows at one time as equal, so a part inherits a time only if it needs
        one.
        """
        inherited = part.inheriting(self)
        if part.kind.needs_time or part.has_variance_per_time:
            return inherited
        return structs.replace(inherited, time=part.time)

    @property
    def correlated(self) -> bool:
        return not all(component.is_diagonal for component in self.components)

    @property
    def is_simple(self) -> bool:
        return not (self.sum or self.product or self.nugget or self.variance)

    @property
    def is_markov(self) -> bool:
        return not (self.sum or self.product or self.nugget) and self.kind.markov

    @property
    def has_any_length(self) -> bool:
        """Whether the engine can do without a matrix over a subject's rows."""
        is_grid = len(self.product) == 2 and self.factors[0].kind.markov and not (self.sum or self.variance)
        return self.is_markov or is_grid

    @property
    def is_linear(self) -> bool:
        if not self.is_simple:
            return False
        return self.kind.covariance(Layout([""], np.zeros(1), self.has_variance_per_time)).linear

    @property
    def follows_fit(self) -> bool:
        return any(part.variance and part.variance.follows_fit for part in (self, *self.sum))

    def columns(self) -> list[PatternColumn]:
        columns = list(self._component_columns())
        for position, part in enumerate(self.sum):
            columns += part._component_columns("sum", position)
        return columns + [PatternColumn(variable, ("by",), "group") for variable in group_term(self.by)]

    def validate(self) -> None:
        if not self.sum:
            self._validate_component()
            return
        self._require_no_structure("sum")
        if self.product:
            raise SpecError("With `sum`, give `product` in the part that it belongs to.", "product")
        if not 2 <= len(self.sum) <= limits.SUM_PARTS:
            raise SpecError(f"A sum has 2 to {limits.SUM_PARTS} parts, and this has {len(self.sum)}.", "sum")
        for position, part in enumerate(self.components):
            try:
                part._validate_component()
            except SpecError as error:
                raise error.under("sum", position) from None

    def replaced_by(self, other: "str | PatternOptions") -> "PatternOptions":
        other = (PatternOptions(structure=other) if isinstance(other, str) else other).inheriting(self)
        other.validate()
        return other

    def describe(self) -> str:
        text = " plus ".join(component._describe_component() for component in self.components)
        if self.sum:
            text += self._describe_extras()
        return f"{text} for each {':'.join(names_of(self.by))}" if self.by else text


class ResidualOptions(PatternOptions, frozen=True, kw_only=True):
    """How the residuals of a subject vary and correlate, and the patterns to try in turn if that fit fails."""

    fallback: tuple[StructureName | PatternOptions, ...] = ()

    def patterns(self) -> list[PatternOptions]:
        first = PatternOptions(**{name: getattr(self, name) for name in PatternOptions.__struct_fields__})
        return [first, *(first.replaced_by(other) for other in self.fallback)]
