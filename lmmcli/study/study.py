"""A spec with its data read: the responses, the `by` groups, and the rows that each result uses."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lmmcli.analyses.needs import with_need
from lmmcli.analyses.registry import named_files, result_tables
from lmmcli.analyses.requests import ColumnUse
from lmmcli.arrays import Array
from lmmcli.dataset.computing import Computed
from lmmcli.dataset.filtering import apply_filter
from lmmcli.dataset.options import FileOptions
from lmmcli.dataset.several import renamed_where_present
from lmmcli.dataset.table import Dataset
from lmmcli.design.frame import Frame, Variables
from lmmcli.errors import Notice
from lmmcli.formula.expressions import column_names
from lmmcli.formula.terms import Formula, Response
from lmmcli.models.designs import Designs
from lmmcli.models.needs import Need
from lmmcli.spec.model import Spec
from lmmcli.study.columns import model_columns, other_columns, require_columns
from lmmcli.study.factors import unmatched_recodes
from lmmcli.study.imputations import unpooled_copies
from lmmcli.study.labels import find_labels
from lmmcli.study.loading import load, read_side_file
from lmmcli.study.observing import trials_of
from lmmcli.study.pools import fill_gaps, groups_need_reading_apart, read_apart
from lmmcli.study.relationships import read_relationships
from lmmcli.study.repeats import repeated_rows
from lmmcli.study.responses import find_responses, require_distinct_roles
from lmmcli.study.samples import Group, Pool, Sample, complete_rows, find_gaps, find_groups, without_rows

# Bounds on the memory that remembered designs take.
_DESIGNS_REMEMBERED = 400
_DESIGNS_REMEMBERED_WITH_REFITS = 8  # each refit adds a plan to them
_ROWS_REMEMBERED = 500_000

_GroupKey = tuple[str, ...]  # its levels


class Study:
    """It has one result, or job, for each response in each group."""

    def __init__(self, spec: Spec, folder: Path, frame: Any = None, data_folder: Path | None = None) -> None:
        """Load the data, and find the responses and groups.

        The spec's paths are relative to `folder`, but that of the data to `data_folder`, if it is given.

        A DataFrame in `frame` replaces the data file.
        """
        self.spec = spec
        self.analyses = spec.chosen_analyses()
        self.table_names = result_tables(self.analyses)

        loaded = load(spec, folder, data_folder or folder, frame, [use.name for use in model_columns(spec, header=[])])
        self.description = loaded.description
        self.digest = loaded.digest
        self._relationships = read_relationships(spec.relationships, folder)
        self.side_digests = loaded.side_digests | self._relationships.digests

        header = loaded.data.names
        self.attempts = [attempt.in_data(header, spec.by) for attempt in spec.attempts()]
        uses = model_columns(spec, header)
        self.needed = list(dict.fromkeys(use.name for use in uses))
        require_columns(loaded.data, uses + other_columns(spec))

        self.responses, matches = find_responses(spec, loaded.data, self.needed)
        # For `check` and the top of a report: what the spec's own words came to.
        self.preparation = [("Matched", line) for line in loaded.matches + matches]
        self.preparation += [("Computed", f"{name} = {source}") for name, source in spec.data_options.compute.items()]
        require_distinct_roles(spec, loaded.data, self.needed, self.responses)
        used = [*self.needed, *spec.by]
        self.labels = find_labels(spec.report.labels, loaded.labels, loaded.data, used, self.responses)

        data, filter_notices = _filtered(spec, loaded.data, self.needed, self.responses)
        imputing_notices = [] if spec.by else fill_gaps(spec, data)  # else each group fills its own
        self.variables = _variables(spec, data, uses)
        gaps = find_gaps(self.variables, self.needed, spec.weights)
        self.groups, group_notices = find_groups(self.variables, spec.by)
        self.notices = loaded.notices + self._relationships.notices + filter_notices + imputing_notices + group_notices
        self.notices += _dropped_by_columns(spec.attempts()[0].formula.resolved(header), self.attempts[0].formula)

        self.notices += repeated_rows(self.variables, self.needed, self.responses, spec)
        if not spec.pool:
            self.notices += unpooled_copies(data, [*self.needed, *spec.splitting_columns])
        self.files = self._read_files(folder, loaded.computed)

        all_rows = np.arange(len(data))
        self.whole = Pool(Group({}, all_rows), self.variables, all_rows, gaps, [])
        self.reads_groups_apart = groups_need_reading_apart(spec, self.variables, self.needed)
        if self.reads_groups_apart:
            self._keep_columns_that_groups_share()
        self._pools: dict[_GroupKey, Pool] = {}
        self._designs: dict[tuple[_GroupKey, bytes], Designs] = {}
        refits = with_need(self.analyses, Need.MAXIMUM)
        self._remembered = _DESIGNS_REMEMBERED_WITH_REFITS if refits else _DESIGNS_REMEMBERED

    def _read_files(self, folder: Path, computed: Computed) -> dict[FileOptions, Dataset]:
        """Read the files that the analyses name. Their digests and notices join the study's."""
        files = {}
        for options, key in named_files(self.analyses):
            opened = read_side_file(folder, options, self.needed, *key)
            by_name = {
                old: new
                for old, new in self.spec.data_options.rename.items()
                if old in opened.data and new not in opened.data
            }
            files[options] = computed.on_new_rows(renamed_where_present(opened.data, by_name))
            self.side_digests[str(options.path)] = opened.digest
            self.notices += opened.notices
        return files

    def __len__(self) -> int:
        return len(self.responses) * len(self.groups)

    def job(self, index: int) -> tuple[Response, Group]:
        response, group = divmod(index, len(self.groups))
        return self.responses[response], self.groups[group]

    def _keep_columns_that_groups_share(self) -> None:
        """Keep in memory the other columns that every group reads.

        Otherwise each group would fetch all rows of them anew. The models' columns are kept already.
        """
        names = [use.name for use in other_columns(self.spec)]
        if len(self.responses) == 1:
            names += column_names(self.responses[0].node)
        for name in names:
            self.variables.data.column(name, keep=True)

    def pool(self, group: Group) -> Pool:
        if not self.reads_groups_apart:
            return self.whole._replace(group=group, rows=group.rows)
        key = tuple(group.levels.values())
        pool = self._pools.get(key) or read_apart(self.spec, self.variables, self.needed, group)
        if len(self.responses) > 1:
            self._pools[key] = pool
        return pool

    def sample(self, response: Response, pool: Pool) -> Sample:
        keep = len(self.responses) == 1
        columns = [pool.variables.data.column(name, keep) for name in column_names(response.node)]
        sample = complete_rows(pool, columns)
        if self.spec.trials is not None or response.node.is_call("cbind"):
            trials = trials_of(response, Frame(pool.variables, sample.rows, pool.rows), self.spec)
            if trials is not None and not trials.all():
                return without_rows(sample, trials == 0, "without any trial")
        return sample

    def designs(self, pool: Pool, rows: Array) -> Designs:
        """Return the designs on these rows of a pool, as the same object while it is among the most recently used."""
        key = tuple(pool.group.levels.values()), rows.tobytes()
        designs = self._designs.pop(key, None)
        if designs is None:
            designs = Designs(
                Frame(pool.variables, rows, pool.rows, self.spec.weights), self.spec, self._relationships.matrices
            )
        self._designs[key] = designs
        if len(self._designs) > min(self._remembered, 1 + _ROWS_REMEMBERED // len(rows)):
            oldest = next(iter(self._designs))
            del self._designs[oldest]
        return designs


def _dropped_by_columns(written: Formula, used: Formula) -> list[Notice]:
    if written == used:
        return []
    message = f"A `by` column has one value in each group, so it drops out of the model, which is ~ {used.code()}."
    return [Notice("by_in_formula", message)]


def _filtered(
    spec: Spec, data: Dataset, needed: Sequence[str], responses: Sequence[Response]
) -> tuple[Dataset, list[Notice]]:
    notices = list(unmatched_recodes(data, spec.factor_options))
    if spec.filter:
        imputed = {data.position(name) for name in spec.data_options.impute}
        required = [name for name in [*needed, *spec.by] if data.position(name) not in imputed]
        response_columns = [column_names(response.node) for response in responses]
        data, filter_notices = apply_filter(data, spec.filter, required, response_columns)
        notices += filter_notices
    return data, notices


def _variables(spec: Spec, data: Dataset, uses: Sequence[ColumnUse]) -> Variables:
    groups = [use.name for use in uses if use.is_group]
    variables = Variables(data, spec.factor_options, [*groups, *spec.splitting_columns], spec.by)
    for name in spec.factor_options:
        variables.factor(name)  # raises any fault in its options, once for all results
    return variables
