"""`lmmcli diff`: two results files, or the folders of two runs of several specs."""

import os
from collections.abc import Sequence
from pathlib import Path

from lmmcli.cli.console import emit_text, say
from lmmcli.cli.status import Status
from lmmcli.errors import DataError, SpecError, printable, suggestion
from lmmcli.report.storage.diff import REPEATING, Criteria, changes, what_is_not_compared
from lmmcli.report.storage.stored import RESULTS_FILE, StoredFile, load_results


def compare_runs(old: Path, new: Path, criteria: Criteria) -> Status:
    before, after = _results_in(old), _results_in(new)
    if ("" in before) != ("" in after):
        several = new if "" in before else old
        raise DataError(
            f"{several} has the results of several specs, and the other is of one. Name one of its folders."
        )
    _require_tables(criteria.tables, [*before.values(), *after.values()])
    lines = []
    for name in before | after:
        prefix = f"{name}: " if name else ""
        if name not in before or name not in after:
            lines.append(f"{prefix}this spec is {'new' if name in after else 'gone'}")
            continue
        if remark := what_is_not_compared(before[name], after[name]):
            say(f"Note: {prefix}{remark}")
        lines += [prefix + line for line in changes(before[name], after[name], criteria)]
    emit_text("".join(f"{printable(line)}\n" for line in lines))
    return Status.CHECK_FAILED if lines else Status.DONE


def _results_in(path: Path) -> dict[str, StoredFile]:
    """Return those of each spec by the name of its folder, or those of a single one under the empty name."""
    of_specs = sorted(path.glob(f"*/{RESULTS_FILE}")) if os.path.isdir(path) else []
    if not of_specs or (path / RESULTS_FILE).exists():
        return {"": load_results(path)}
    return {file.parent.name: load_results(file) for file in of_specs}


def _require_tables(names: Sequence[str], files: Sequence[StoredFile]) -> None:
    """A misspelt name would compare nothing, and so pass for no change."""
    present = dict.fromkeys(name for file in files for result in file.results.values() for name in result.tables)
    comparable = [name for name in present if name not in REPEATING]
    for name in names:
        if name not in comparable:
            raise SpecError(f"Neither run has a table '{name}' to compare. {suggestion(name, comparable, 'tables')}")
