"""One column, read as numbers or as a factor on demand."""

import json
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from msgspec import structs

from lmmcli.arrays import Array
from lmmcli.dataset.cells import Cells
from lmmcli.dataset.dates import date_readings
from lmmcli.dataset.levels import Factor, natural_order
from lmmcli.dataset.notation import Notation
from lmmcli.dataset.numbers import MANY_LEVELS, Numbers, looks_like_amounts, read_numbers
from lmmcli.dataset.options import FactorOptions
from lmmcli.dataset.origin import Origin
from lmmcli.errors import DataError, SpecError, listing, suggestion
from lmmcli.formula.syntax import backticked

_SAMPLE = 5000  # cells, among which any column of numbers shows one
_FEW_WORDS = 3  # distinct ones, such as the n/a and <LOQ that stand among measurements


class Column:
    def __init__(self, name: str, source: Cells, origin: Origin, notation: Notation, dates: str | None) -> None:
        """Wrap the cells and find their gaps. `dates` is dmy or mdy, if the spec says which comes first."""
        self.name = name
        self.source = source
        self.origin = origin
        self.notation = notation
        self.dates = dates
        self.missing = notation.gaps(source)
        if notation.spares_na(source):
            self.missing &= ~self._na_as_level()
        self._gaps = self.missing  # as in the file, whereas `impute` replaces `missing`

    def _na_as_level(self) -> Array:
        """Return the cells with the text NA, unless they stand among numbers, where they can only be gaps."""
        is_na = np.asarray(self.source.text == b"NA")
        if not is_na.any() or self.source.categories is not None:
            return is_na
        others = self.source.take(~self.missing)._replace(declared=False)
        rest = Column(self.name, others, self.origin, self.notation, self.dates)
        among_numbers = others.size > 0 and not rest.holds_text()
        return np.zeros_like(is_na) if among_numbers else is_na

    @cached_property
    def cells(self) -> Array:
        """All cells as (n,) bytes. For stored numbers that is slow, and `spelled` is for a few rows."""
        return self.source.spelled()

    def spelled(self, rows: Array) -> list[str]:
        return [cell.decode() for cell in self.source.take(rows).spelled().tolist()]

    @cached_property
    def parsed(self) -> Numbers:
        text = self.source.text
        stored = self.source.numbers
        if stored is None:
            return self.notation.numbers(self.cells, self.missing)
        values = np.where(self.missing, np.nan, stored)
        is_text = np.isnan(values) & ~self.missing
        if text is None or not is_text.any():
            return Numbers(values, None)
        from_text = self.notation.numbers(text, ~is_text)
        return Numbers(np.where(is_text, from_text.values, values), from_text.ambiguous)

    @cached_property
    def unreadable(self) -> Array:
        """The cells that are neither missing nor, beyond doubt, a finite number."""
        values, ambiguous = self.parsed
        bad = ~(np.isfinite(values) | self.missing)
        return bad if ambiguous is None else bad | ambiguous

    def holds_text(self) -> bool:
        """Return whether it is not mostly numbers.

        Many numbers beside a few words, however often repeated, are numbers.
        """
        if self.source.numbers is None and len(self.cells) >= _SAMPLE and self._sample_is_all_words():
            return True
        is_number = ~np.isnan(self.parsed.values)
        is_word = ~is_number & ~self.missing
        if not is_word.any() or np.count_nonzero(is_number) > np.count_nonzero(is_word):
            return False
        few_numbers = len(np.unique(self.cells[is_number])) <= MANY_LEVELS
        return few_numbers or len(np.unique(self.cells[is_word])) > _FEW_WORDS

    def holds_levels(self) -> bool:
        """Return whether it is a factor of its own accord: text, stored categories, or whole numbers stored as text."""
        if self.source.categories is not None or self.holds_text():
            return True
        if not self.source.declared or self.source.numbers is not None or self.missing.all():
            return False
        digits = np.strings.lstrip(self.cells[~self.missing], b"-")
        return bool(np.strings.isdigit(digits).all())

    def _sample_is_all_words(self) -> bool:
        """Return whether a sample of the cells holds words and no number.

        This spares a long column of text the attempt to read all of it as numbers.
        """
        sample = slice(None, None, len(self.cells) // _SAMPLE + 1)
        if self.missing[sample].all():
            return False
        return bool(np.isnan(self.notation.numbers(self.cells[sample], self.missing[sample]).values).all())

    def numbers(self, rows: Array | slice = slice(None)) -> Array:
        """Return the values in these rows. Anything there but a number or a gap is an error."""
        if self.unreadable[rows].any():
            positions = np.arange(len(self.missing))[rows]
            raise self._not_numbers(positions[self.unreadable[rows]])
        return self.parsed.values[rows]

    def _not_numbers(self, rows: Array) -> DataError:
        row = rows[0]
        key = self.notation.key
        values, ambiguous = self.parsed
        cell = self.spelled(rows[:1])[0]
        found = f"Column '{self.name}' has '{cell}' on {self.origin.place(row)}"
        if ambiguous is not None and ambiguous[row]:
            return DataError(
                f"{found}, which could hold a decimal mark or a separator of thousands. "
                f'Name the decimal mark: set `{key}.decimal` to "." or ",".'
            )
        if np.isinf(values[row]):
            return DataError(f"{found}, which is too large a number. Correct the cell.")
        if cell.casefold() == self.name.casefold():
            return DataError(f"{found}, which repeats the header, as happens when files are joined. Remove that line.")
        others = f" (and {len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
        if self.holds_text() and not any(character.isdigit() for character in cell):
            is_denial = cell.casefold() in ("false", "no", "n", "absent", "none")
            sign, counts = ("!=", "0 and the rest as 1") if is_denial else ("==", "1 and the rest as 0")
            condition = f"I({backticked(self.name)} {sign} {json.dumps(cell, ensure_ascii=False)})"
            return DataError(
                f"{found}{others}, but numbers are needed here. To count that as {counts}, write "
                f"{condition}. A response of words needs `family: binomial` or `ordinal`."
            )
        if self.holds_text() and date_readings([cell], None):
            return DataError(
                f"{found}{others}, but numbers are needed here. To count dates in days, make a column under "
                f"`data.compute` from as.numeric({backticked(self.name)})."
            )
        if self.holds_text():
            return DataError(
                f"{found}{others}, but numbers are needed here. Remove any units or symbols from the cells, "
                f"or set `{key}.decimal` if the decimal mark was misjudged."
            )
        markers = self.few_words(rows) or [cell]
        marks_gaps = f"'{cell}' marks a gap" if len(markers) == 1 else f"{listing(map(repr, markers))} all mark gaps"
        return DataError(
            f"{found}{others}, among numbers. Correct the cell; or list '{self.name}' under `factors` if its values "
            f"are labels; or, if {marks_gaps}, write this in the spec:\n    {self.notation.how_to_add(markers)}"
        )

    def few_words(self, rows: Array) -> list[str]:
        """Return the distinct cells of these rows that are no numbers.

        Return none if they are too many to be markers of gaps.
        """
        is_word = np.isnan(self.parsed.values[rows]) & ~self.missing[rows]
        words = list(dict.fromkeys(self.spelled(rows[is_word])))
        return words if len(words) <= _FEW_WORDS else []

    def texts(self) -> Array:
        """Return the cells as strings, empty where missing."""
        spellings, codes = self.source.distinct()
        return np.where(self.missing, "", np.strings.decode(spellings, "utf-8")[codes])

    def with_stored_order(self, options: FactorOptions) -> FactorOptions:
        """Return the options with the order of an ordered category or of value labels, unless they give an order."""
        if options.levels or not self.source.categories:
            return options
        present = self._present_labels
        recoded = [options.recode.get(level, level) for level in self.source.categories if level in present]
        return structs.replace(options, levels=tuple(dict.fromkeys(level for level in recoded if level)))

    def factor(self, options: FactorOptions | None = None) -> Factor:
        """Return the column as a factor.

        `options` is None for a column that is a factor only because of what it holds.
        """
        labels, codes = self._labels()
        if options is None:
            if self.source.categories is None and looks_like_amounts([label for label in labels if label]):
                raise self._not_numbers(np.flatnonzero(self.unreadable))
            options = FactorOptions()
        options = self.with_stored_order(options)
        if options.recode:
            labels = [options.recode.get(label, label) if label else label for label in labels]
        if options.levels:
            self._require_listed(options.levels, labels, codes)
            levels = list(options.levels)
        else:
            levels = self._in_natural_order([label for label in dict.fromkeys(labels) if label is not None])
        if options.reference is not None and options.reference not in labels:
            cure = suggestion(options.reference, levels, "levels")
            message = f"'{self.name}' has no level '{options.reference}'. {cure}"
            raise SpecError(message, "factors", self.name, "reference")
        position: dict[str | None, int] = {level: i for i, level in enumerate(levels)}
        level_of_label = np.array([position.get(label, -1) for label in labels], np.intp)
        return Factor(level_of_label[codes], levels, options.reference)

    @cached_property
    def _present_labels(self) -> set[str | None]:
        return set(self._labels()[0])

    def _labels(self) -> tuple[list[str | None], Array]:
        """Return the distinct cells, with None for a gap, and each cell's position among them."""
        spellings, codes = self.source.distinct()
        labels: list[str | None] = [spelling.decode() for spelling in spellings.tolist()]
        for code in np.flatnonzero(np.bincount(codes[self._gaps])).tolist():
            labels[code] = None
        return labels, codes

    def _in_natural_order(self, levels: list[str]) -> list[str]:
        if not levels:
            return levels
        order = natural_order(levels, self.values_of(levels), self.dates)
        return [levels[i] for i in order.tolist()]

    def values_of(self, levels: Iterable[str]) -> Array:
        """Return the numbers that these levels spell, or NaN."""
        text = np.array([level.encode() for level in levels], "S")
        no_gaps = np.zeros(len(text), bool)
        if self.source.numbers is not None:  # spelled by us, whatever the file's text uses
            return read_numbers(text, no_gaps, ".", None).values
        return self.notation.numbers(text, no_gaps).values

    def _require_listed(self, levels: tuple[str, ...], labels: list[str | None], codes: Array) -> None:
        listed = {None, *levels}
        for code, label in enumerate(labels):
            if label not in listed:
                first_row = int((codes == code).argmax())
                raise DataError(
                    f"Column '{self.name}' has '{label}' on {self.origin.place(first_row)}, "
                    f"which is not among its `levels` ({listing(levels)}). List it, `recode` it, or `filter` it out."
                )
