"""The planned visits of a trial: each subject at each time, whether or not a row or a value is there."""

from collections.abc import Mapping

import numpy as np

from lmmcli import limits
from lmmcli.analyses.context import Outline
from lmmcli.analyses.predictions.new_rows import NewRows
from lmmcli.arrays import Array, combine, renumber, representatives
from lmmcli.covariance.serial import AutoRegressive
from lmmcli.design.names import cell_names
from lmmcli.design.times import read_times
from lmmcli.errors import SpecError
from lmmcli.formula.terms import term_label


def has_visits(outline: Outline) -> bool:
    """Return whether the residual pattern names one subject and one time."""
    times = {column.name for column in outline.candidate.residual.columns() if column.role == "time"}
    return len(outline.candidate.subjects) == 1 and len(times) == 1


class Schedule:
    """Its subjects are all who have a row, with or without a value. Its times are those that have a value.

    `rows` are the data's, and `subject` is that of each. `planned` and `fitted` are (subjects, times): the row of the
    data at that visit, and its position among the fitted rows, or -1 if there is none.
    """

    def __init__(self, outline: Outline) -> None:
        frame = outline.frame
        self.variables = frame.variables
        self.subject_name = term_label(outline.candidate.subject)
        self.time_name = next(column.name for column in outline.candidate.residual.columns() if column.role == "time")
        factors = [self.variables.factor(variable.names[0]) for variable in outline.candidate.subject]
        self.rows = frame.pool[np.all([factor.codes[frame.pool] >= 0 for factor in factors], axis=0)]
        self.subject, n_subjects = combine([(factor.codes[self.rows], factor.size) for factor in factors])
        first_rows = self.rows[representatives(self.subject, n_subjects)]
        self.subjects = cell_names([tuple(one.levels[one.codes[row]] for one in factors) for row in first_rows])

        times = read_times(frame, self.time_name, AutoRegressive)  # which insists on an order
        time_of_fitted, present = renumber(times.codes, len(times.labels))
        self.times = [times.labels[i] for i in present.tolist()]
        if len(self.times) > limits.VISITS:
            raise SpecError(
                f"'{self.time_name}' has {len(self.times):,} different times, and dropout needs at most "
                f"{limits.VISITS} that the subjects share. Give `residual.time` the column of the planned visit."
            )

        among_rows = np.searchsorted(self.rows, frame.rows)
        self.fitted = np.full((n_subjects, len(self.times)), -1)
        self.fitted[self.subject[among_rows], time_of_fitted] = np.arange(frame.n)
        self.has_repeats = np.count_nonzero(self.fitted >= 0) < frame.n

        codes = self.codes(self.time_name)
        time_of_code = np.full(codes.max() + 2, -1)  # the last is for a gap
        time_of_code[codes[among_rows]] = time_of_fitted
        self.time = time_of_code[codes]  # of each of `rows`, or -1
        is_visit = self.time >= 0
        self.planned = np.full(self.fitted.shape, -1)
        self.planned[self.subject[is_visit], self.time[is_visit]] = self.rows[is_visit]
        self.planned = np.where(self.is_observed, frame.rows[self.fitted], self.planned)

    @property
    def is_observed(self) -> Array:
        return self.fitted >= 0

    @property
    def has_left(self) -> Array:
        """Whether each visit lies after the subject's last value."""
        return np.cumsum(self.is_observed[:, ::-1], axis=1)[:, ::-1] == 0

    def codes(self, name: str) -> Array:
        """Return a number for each value of a column on `rows`, and -1 for a gap."""
        if self.variables.is_factor(name):
            return self.variables.factor(name).codes[self.rows]
        values = self.variables.data.column(name).parsed.values[self.rows]
        return np.where(np.isnan(values), -1, np.unique(values, return_inverse=True)[1])

    def settling_rows(self, name: str, groups: Array, n_groups: int) -> Array | None:
        """Return, for each group of `rows`, a row with its value of the column, or -1 if it has none.

        Return None if the column varies within a group.
        """
        codes = self.codes(name)
        known = np.flatnonzero((codes >= 0) & (groups >= 0))
        chosen = np.full(n_groups, -1)
        chosen[groups[known]] = known
        if (codes[chosen[groups[known]]] != codes[known]).any():
            return None
        return np.where(chosen >= 0, self.rows[chosen], -1)

    def of_subjects(self, name: str) -> Array | None:
        """Return those rows for the subjects."""
        return self.settling_rows(name, self.subject, len(self.subjects))

    def planned_rows(self, name: str) -> Array | None:
        """Return, for each visit, a row with its value of a column that the subject or else the time settles."""
        rows = self.of_subjects(name)
        if rows is not None:
            return np.broadcast_to(rows[:, None], self.fitted.shape)
        rows = self.settling_rows(name, self.time, len(self.times))
        return None if rows is None else np.broadcast_to(rows, self.fitted.shape)

    def changing_subject(self, name: str) -> str:
        """Return a subject within which the column varies."""
        codes = self.codes(name)
        pairs = np.unique(np.column_stack([self.subject, codes])[codes >= 0], axis=0)
        return self.subjects[np.bincount(pairs[:, 0]).argmax()]


class BorrowedRows(NewRows):
    """Rows that take the value of each column from some row of the data. `sources` has those by the column's name."""

    def __init__(self, outline: Outline, sources: Mapping[str, Array], size: int) -> None:
        super().__init__(outline, np.arange(1, size + 1))
        self._data = self.frame.variables.data
        self._sources = {self._data.position(name): rows.ravel() for name, rows in sources.items()}

    def _taken(self, name: str, values: Array, gap: object) -> Array:
        rows = self._sources[self._data.position(name)]
        return np.where(rows >= 0, values[rows], np.array(gap, values.dtype))

    def __contains__(self, name: str) -> bool:
        return self._data.position(name) in self._sources

    def numbers(self, name: str) -> Array:
        return self._taken(name, self._data.column(name).parsed.values, np.nan)

    def texts(self, name: str) -> Array:
        return self._taken(name, self._data.texts(name), "")

    def levels(self, name: str) -> Array:
        factor = self.frame.variables.factor(name)
        return np.array([*factor.levels, ""], object)[self._taken(name, factor.codes, -1)]
