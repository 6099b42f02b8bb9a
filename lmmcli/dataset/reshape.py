"""Stack wide data, filter rows and fill gaps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmmcli.arrays import Array, combine
from lmmcli.dataset.levels import Factor
from lmmcli.dataset.options import FactorOptions, StackOptions
from lmmcli.dataset.table import Dataset
from lmmcli.errors import DataError, Notice, SpecError, plural
from lmmcli.formula.expressions import Evaluator, column_names, is_condition, parse_condition


@dataclass
class _Stacked:
    """For each long column, its one source, or its source for each copy of a row, or the names of those."""

    cells: Callable[[int], Array]
    sources: list[int | list[int] | Array]
    n_rows: int
    copies: int

    def __call__(self, j: int) -> Array:
        source = self.sources[j]
        if isinstance(source, int):
            return np.repeat(self.cells(source), self.copies)
        if isinstance(source, list):
            return np.stack([self.cells(column) for column in source], axis=1).ravel()
        return np.tile(source, self.n_rows)


def stack(wide: Dataset, sets: tuple[StackOptions, ...]) -> Dataset:
    """One row for each row and stacked column. Several sets of columns go side by side."""
    try:
        chosen = [wide.select(options.columns) for options in sets]
    except SpecError as error:
        raise error.under("data", "stack") from None
    if len({len(names) for names in chosen}) > 1 or not chosen[0]:
        counts = " and ".join(str(len(names)) for names in chosen)
        raise SpecError(f"Each stack needs the same number of columns, at least one; found {counts}.", "data", "stack")
    positions = [[wide.position(name) for name in names] for names in chosen]
    kept = [j for j in range(len(wide.names)) if not any(j in group for group in positions)]
    added: dict[str, list[int] | Array] = {}
    for options, group in zip(sets, positions):
        if options.values_to in added or options.values_to == options.names_to:
            raise SpecError(f"'{options.values_to}' names two stacked columns. Rename one.", "data", "stack")
        added[options.values_to] = group
        if options.names_to:
            added.setdefault(options.names_to, np.array([wide.names[j].encode() for j in group]))
    names = [wide.names[j] for j in kept]
    if clash := set(names) & set(added):
        raise SpecError(
            f"The file already has a column '{min(clash)}'. Give the stacked one another name.", "data", "stack"
        )
    copies = len(chosen[0])
    origin = wide.origin.take(np.repeat(np.arange(len(wide)), copies))
    origin = origin._replace(stacked=Factor(np.tile(np.arange(copies), len(wide)), chosen[0]))
    cells = _Stacked(wide.cells, [*kept, *added.values()], len(wide), copies)
    return Dataset([*names, *added], cells, origin, wide.options, wide.decimal)


def apply_filter(data: Dataset, source: str) -> tuple[Dataset, list[Notice]]:
    """The rows for which the condition is true; those for which it is unknown go too."""
    notices = []
    try:
        condition = parse_condition(source)
        if not is_condition(condition):
            raise condition.error('A filter is a condition, such as: Time >= 1 and Drug != "Placebo".')
        for name in column_names(condition):
            if name not in data:
                try:
                    data.position(name)
                except SpecError as error:
                    raise SpecError(f'{error} If it is a level, put it in quotes: "{name}".') from None
        keep = np.broadcast_to(Evaluator(data)(condition) == 1, len(data))
    except SpecError as error:
        raise error.under("filter") from None
    for node in condition.walk():
        if (
            node.kind == "chain"
            and node.operators[0] in ("==", "!=", "%in%", "not in")
            and node.children[0].kind == "name"
        ):
            name = node.children[0].value
            for text in (part.value for part in node.walk() if part.kind == "text" and name in data):
                if not (data.texts(name) == text).any():
                    message = (
                        f"The filter compares '{name}' with \"{text}\", which no row has. Check its spelling and case."
                    )
                    notices.append(Notice("unknown_level", message))
    if not keep.any():
        hint = notices[0].message if notices else "Loosen it."
        raise SpecError(f"The filter leaves none of the {len(data):,} rows. {hint}", "filter")
    return data.take(keep.nonzero()[0]), notices


def impute(data: Dataset, name: str, groups: tuple[str, ...]) -> list[Notice]:
    """Fill the gaps of a covariate, in place, with its mean within the groups."""
    column = data.column(name)
    if column.holds_text():
        raise DataError(f"'{name}' holds text, so it has no mean. Remove it from `data.impute`.")
    values = column.numbers()
    factors = [data.column(group).factor(FactorOptions()) for group in groups]
    codes, size = combine([(np.zeros(len(data), np.intp), 1), *((f.codes + 1, f.size + 1) for f in factors)])
    known = ~column.missing
    with np.errstate(invalid="ignore"):
        means = (np.bincount(codes[known], values[known], size) / np.bincount(codes[known], minlength=size))[codes]
    gaps = column.missing & ~np.isnan(means)
    for factor in factors:
        gaps &= factor.codes >= 0
    values[gaps], column.missing[gaps] = means[gaps], False
    within = f" within {' and '.join(groups)}" if groups else ""
    message = (
        f"Filled {plural(int(gaps.sum()), 'gap')} in '{name}' with its mean{within}. "
        "Standard errors treat the filled values as observed."
    )
    return [Notice("imputed", message)] if gaps.any() else []
