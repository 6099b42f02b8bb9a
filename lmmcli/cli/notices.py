"""Warnings, failures and broken rules, on standard error. `prefix` names the spec, where there are several."""

from collections.abc import Mapping
from itertools import islice
from pathlib import Path

from lmmcli.analyses.account import View
from lmmcli.batch.journal import Journal
from lmmcli.batch.results import Results
from lmmcli.cli.console import say
from lmmcli.errors import listing, plural
from lmmcli.report.compose.grouping import grouped
from lmmcli.report.compose.screens import is_screen
from lmmcli.report.compose.style import Style
from lmmcli.spec.tables import STATUS, WARNINGS
from lmmcli.tables import Declaration, length

_MOST_MESSAGES = 10  # about renamed files
_MOST_ROWS = 20  # that broke one rule


def say_warnings(results: Results, prefix: str) -> None:
    notices = [(result.title, warning) for result in results.results for warning in result.warnings]
    for line in grouped(notices, WARNINGS.name, name_results=len(results.results) > 1):
        say(f"Warning: {prefix}{line}")
    if len(results.results) > 1:
        from lmmcli.report.compose.flags import flags_lines

        for line in flags_lines(results, is_screen(len(results.results))):
            say(f"Flagged: {prefix}{line}")


def say_failures(results: Results, prefix: str) -> None:
    notices = [(result.title, result.error) for result in results.results if result.error]
    for line in grouped(notices, STATUS.name, name_results=True):
        say(f"Error: {prefix}{line}")


def say_resumed(counts: Mapping[str, int], journal: Journal) -> None:
    """Tell the user whether the run resumes earlier work or starts afresh.

    `counts` has the number of each kind of work that the journal holds.
    """
    if counts:
        say(f"Resuming in {journal.folder}, which has {listing(plural(n, kind) for kind, n in counts.items())}.")
    elif journal.has_other_runs():
        say(f"Starting afresh: the work kept in {journal.folder} is of another spec, other data or another version.")


def say_backups(backups: Mapping[Path, Path]) -> None:
    for path, backup in islice(backups.items(), _MOST_MESSAGES):
        say(f"Warning: {path} was in the way, and lmmcli has no record of writing it. It was renamed to {backup.name}.")
    if len(backups) > _MOST_MESSAGES:
        say(f"Warning: {len(backups) - _MOST_MESSAGES:,} more were renamed likewise.")


def say_broken_rules(results: Results, prefix: str) -> None:
    for rule, rows in results.broken_rules:
        lines = [f"Check failed: {prefix}{rule}"]
        if length(rows):
            from lmmcli.report.compose.grid import grid
            from lmmcli.report.writers.text import grid_lines

            untitled = Declaration(name="", title="", values=tuple(rows))
            as_in_the_rule = View(untitled, rows, headings={name: name for name in rows})
            lines += [line.text for line in grid_lines(grid(as_in_the_rule, Style(_MOST_ROWS)))]
        else:
            lines.append("  No row matches.")
        say("\n".join(lines).rstrip())
