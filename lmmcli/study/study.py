"""A spec with its data read: the responses, the `by` groups, and the rows that each analysis uses."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from lmmcli.analyses.registry import ANALYSES
from lmmcli.analyses.requests import located
from lmmcli.arrays import Array, combine, groups_by_size
from lmmcli.dataset.levels import similar_levels
from lmmcli.dataset.options import FactorOptions
from lmmcli.dataset.reshape import apply_filter, impute, stack
from lmmcli.dataset.sources import frame_digest, read_file, read_frame
from lmmcli.dataset.table import Dataset
from lmmcli.design.frame import Frame, Variables
from lmmcli.errors import DataError, FitError, Notice, SpecError, listing, plural, suggestion
from lmmcli.formula.expressions import column_names
from lmmcli.formula.terms import Response, parse_formula
from lmmcli.models.fitted import Designs
from lmmcli.spec.model import Spec

_Key = tuple[str | int, ...]


class Group(NamedTuple):
    levels: dict[str, str]
    rows: Array


class Sample(NamedTuple):
    """The rows and values of one response in one group."""

    designs: Designs
    observed: Array
    n_dropped: int
    notices: list[Notice]


def _unmatched_recodes(data: Dataset, factors: Mapping[str, FactorOptions]) -> Iterator[Notice]:
    for name, options in factors.items():
        present = np.unique(data.texts(name)).tolist() if options.recode else []
        for level in (level for level in options.recode if level not in present):
            cure = suggestion(level, filter(None, present), "levels")
            yield Notice("unknown_level", f"`recode` names '{level}', which no row of '{name}' has. {cure}")


class Study:
    def __init__(self, spec: Spec, folder: Path, frame: Any = None) -> None:
        self.spec, self.analyses, self.attempts = spec, spec.chosen_analyses(), spec.attempts()
        uses = list(self._uses())
        self.needed = list(dict.fromkeys(name for name, _, _ in uses))
        data = self._read(folder, frame)
        for name, key in [(name, key) for name, key, _ in uses] + self._other_names():
            with located(*key):
                data.position(name)
        self.responses = self._responses(data)
        self._check_roles(data)
        self.notices += _unmatched_recodes(data, spec.factor_options)
        if spec.filter:
            data, notices = apply_filter(data, spec.filter)
            self.notices += notices
        for name, groups in spec.data_options.impute.items():
            self.notices += impute(data, name, groups)
        grouping = [name for name, _, is_group in uses if is_group]
        self.variables = Variables(data, self._factor_options(data), [*grouping, *spec.by])
        for name in spec.factor_options:
            self.variables.factor(name)
        self.gaps = {name: missing for name in self.needed if (missing := self.variables.missing(name)).any()}
        self.unweighted = data.column(spec.weights).parsed.values == 0 if spec.weights else np.zeros(len(data), bool)
        self.complete = ~np.any([self.unweighted, *self.gaps.values()], axis=0)
        self.groups = self._groups()
        self._designs: dict[tuple[int, bytes], Designs] = {}
        self._remembered = 8 if any(ANALYSES[name].refits for name in self.analyses) else 400  # refits add many plans

    def __len__(self) -> int:
        return len(self.responses) * len(self.groups)

    def job(self, index: int) -> tuple[Response, Group]:
        return self.responses[index // len(self.groups)], self.groups[index % len(self.groups)]

    def _uses(self) -> Iterator[tuple[str, _Key, bool]]:
        """Each column that a model needs, the key that names it, and whether it is a group."""
        spec = self.spec
        for position, (formula, pattern) in enumerate(spec.candidates()):
            own = position < len(self.attempts)
            key: _Key = ("formula",) if own else ("analyses", "compare", "models")
            groups = [v for term in formula.random for v in (*term.group, term.by) if v and v.node.kind == "name"]
            yield from ((name, key, variable in groups) for variable in formula.variables() for name in variable.names)
            for field in ("subject", "time", "by"):
                if name := getattr(pattern, field):
                    yield name, ("residual", field) if own else key, field != "time"
        if spec.weights:
            yield spec.weights, ("weights",), False
        if "residuals" in self.analyses and self.analyses["residuals"].subject:
            yield self.analyses["residuals"].subject, ("analyses", "residuals", "subject"), True

    def _other_names(self) -> list[tuple[str, _Key]]:
        names: list[tuple[str, _Key]] = [(name, ("by",)) for name in self.spec.by]
        names += [(name, ("factors", name)) for name in self.spec.factor_options]
        imputed = self.spec.data_options.impute
        return names + [(name, ("data", "impute")) for own, groups in imputed.items() for name in (own, *groups)]

    def _read(self, folder: Path, frame: Any) -> Dataset:
        spec, options = self.spec, self.spec.data_options
        if frame is not None:
            file, sheet, self.digest = "the DataFrame", read_frame(frame), frame_digest(frame)
        elif not options.path:
            raise SpecError("The key `data` is missing. It takes the path of the data file.")
        else:
            left = parse_formula(spec.formula)[0]
            patterns = [*spec.responses, *(name for group in options.stack for name in group.columns)]
            words = [
                *self.needed,
                *spec.by,
                *(left.names() if left else []),
                *(x for p in patterns for x in re.split(r"\.\.", p)),
            ]
            path = None if options.path == "-" else folder / Path(options.path).expanduser()
            file = path.name if path else "standard input"
            try:
                sheet, self.digest = read_file(path, options, {word.casefold() for word in words})
                data = Dataset.of(sheet, file, options)
            except DataError as error:
                raise SpecError(f"{path or file}: {error}", "data") from None
        data = data if frame is None else Dataset.of(sheet, file, options)
        notes = sheet.notes + ["decimal commas"] * ((options.decimal or data.decimal) == ",")
        self.description = f"{file} ({plural(len(data), 'row')}; {', '.join(notes)})"
        self.notices, self._categories = list(sheet.notices), sheet.categories
        return stack(data, options.stack) if options.stack else data

    def _factor_options(self, data: Dataset) -> dict[str, FactorOptions]:
        """The spec's `factors`, and the categorical columns of a DataFrame or Parquet file, with their order."""
        given = {data.names[data.position(name)]: own for name, own in self.spec.factor_options.items()}
        for name in {data.names[data.position(name)] for name in (*self.needed, *self.spec.by)} & set(self._categories):
            own = given.get(name, FactorOptions())
            levels = dict.fromkeys(filter(None, (own.recode.get(level, level) for level in self._categories[name])))
            given[name] = structs.replace(own, levels=own.levels or tuple(levels))
        return given

    def _responses(self, data: Dataset) -> list[Response]:
        left = parse_formula(self.spec.formula)[0]
        others = column_names(left) if left and (left.kind != "name" or not self.spec.responses) else []
        with located("formula"):
            for name in others:
                data.position(name)
        if not self.spec.responses:
            return [Response.of(left)]
        with located("responses"):
            used = [*self.needed, *self.spec.by, *self.spec.factor_options, *others]
            return [Response.of(left, name) for name in data.select(self.spec.responses, used)]

    def _check_roles(self, data: Dataset) -> None:
        def columns(names: Any) -> set[int]:
            return {data.position(name) for name in names}

        for name in self.spec.by:
            if data.position(name) in columns(
                v.label for v in self.attempts[0].formula.fixed.variables() if v.node.kind == "name"
            ):
                raise SpecError(
                    f"'{name}' is the same in all rows of a `by` group, so it cannot be in the formula too. "
                    "Remove one.",
                    "by",
                )
        roles = {
            "is also used by the model. Remove it there": columns(self.needed),
            "is listed under `factors`, but must be numbers. Remove it there": columns(self.spec.factor_options),
            "is listed under `data.impute`, but responses are never imputed. Remove it there": columns(
                self.spec.data_options.impute
            ),
        }
        for response in self.responses:
            names = column_names(response.node)
            own = {j for name in names for j in data.positions.get(name) or data.folded[name.casefold()]}
            for fault, taken in roles.items():
                if own <= taken:
                    raise SpecError(
                        f"The response {response.label} {fault}.", "responses" if self.spec.responses else "formula"
                    )

    def _groups(self) -> list[Group]:
        data, factors = self.variables.data, [self.variables.factor(name) for name in self.spec.by]
        if not factors:
            return [Group({}, np.arange(len(data)))]
        for name, factor in zip(self.spec.by, factors):
            self.notices += similar_levels(name, factor.levels)
        known = np.flatnonzero(np.all([factor.codes >= 0 for factor in factors], axis=0))
        if not len(known):
            raise SpecError(f"No row has a value for {listing(self.spec.by)}. Choose another column.", "by")
        if len(known) < len(data):
            message = f"Left out {plural(len(data) - len(known), 'row')} with no value for {' or '.join(self.spec.by)}."
            self.notices.append(Notice("rows_dropped", message))
        codes, size = combine([(factor.codes[known], factor.size) for factor in factors])
        members = sorted(
            (rows for index in groups_by_size(codes, size) for rows in index.T), key=lambda rows: codes[rows[0]]
        )
        return [
            Group({name: f.levels[f.codes[known[rows[0]]]] for name, f in zip(self.spec.by, factors)}, known[rows])
            for rows in members
        ]

    def designs(self, rows: Array, pool: Array) -> Designs:
        """The same object for the same rows, while it is among the most recently used."""
        key = len(pool), rows.tobytes()
        designs = self._designs.pop(key, None) or Designs(
            Frame(self.variables, rows, pool, self.spec.weights), self.spec
        )
        self._designs[key] = designs
        if len(self._designs) > min(self._remembered, 1 + 500_000 // len(rows)):
            del self._designs[next(iter(self._designs))]
        return designs

    def sample(self, response: Response, group: Group) -> Sample:
        data = self.variables.data
        columns = [data.column(name, keep=len(self.responses) == 1) for name in column_names(response.node)]
        gaps = {column.name: column.missing for column in columns} | self.gaps
        usable = self.complete.copy()
        for column in columns:
            usable &= ~column.missing
        rows = group.rows[usable[group.rows]]
        n_dropped, notices = len(group.rows) - len(rows), []
        if n_dropped:
            counts = [(f"without {name}", np.count_nonzero(missing[group.rows])) for name, missing in gaps.items()]
            counts.append(("of weight 0", np.count_nonzero(self.unweighted[group.rows])))
            reasons = listing(f"{count:,} {reason}" for reason, count in counts if count)
            if not len(rows):
                kind = FitError if any(column.missing[group.rows].all() for column in columns) else DataError
                raise kind(
                    f"None of the {len(group.rows):,} rows is complete: {reasons}. "
                    "Check those columns and `data.missing`.",
                    "no_rows",
                )
            notices.append(
                Notice("rows_dropped", f"Dropped {n_dropped:,} of {plural(len(group.rows), 'row')}: {reasons}.")
            )
        designs = self.designs(rows, group.rows)
        observed = columns[0].numbers(rows) if response.node.kind == "name" else designs.frame.evaluate(response.node)
        if observed.min() == observed.max():
            raise FitError(
                f"{response.label} is {observed[0]:g} in all {plural(len(rows), 'row')}, "
                "so there is nothing to explain.",
                "constant_response",
            )
        return Sample(designs, observed, n_dropped, notices)
