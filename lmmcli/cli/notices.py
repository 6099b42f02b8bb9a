"""Warnings, failures and broken rules, on standard error. `prefix` names the spec, where there are several."""

from collections.abc import Mapping
from itertools import islice
from pathlib import Path

from lmmcli.batch.journal import Journal
from lmmcli.batch.results import Results
from lmmcli.cli.console import say
from lmmcli.errors import Notice, listing, plural
from lmmcli.report.grid import grid
from lmmcli.report.text import grid_lines
from lmmcli.spec.tables import STATUS, WARNINGS
from lmmcli.tables import Declaration, length

_MOST_MESSAGES = 10  # with one code
_MOST_RESULTS = 3  # named in front of one message
_MOST_ROWS = 20  # that broke one rule


def say_warnings(results: Results, prefix: str) -> None:
    notices = [(result.title, warning) for result in results.results for warning in result.warnings]
    _say_grouped(notices, f"Warning: {prefix}", WARNINGS.name, name_results=len(results.results) > 1)


def say_failures(results: Results, prefix: str) -> None:
    notices = [(result.title, result.error) for result in results.results if result.error]
    _say_grouped(notices, f"Error: {prefix}", STATUS.name, name_results=True)


def _say_grouped(notices: list[tuple[str, Notice]], lead: str, table: str, name_results: bool) -> None:
    """Each message once, for all the results that have it. `notices` pairs each with its result's title."""
    by_code: dict[str, dict[str, list[str]]] = {}
    for title, notice in notices:
        by_message = by_code.setdefault(notice.code, {})
        by_message.setdefault(notice.message, []).append(title)
    for code, by_message in by_code.items():
        messages = list(by_message.items())
        for message, titles in messages[:_MOST_MESSAGES]:
            say(f"{lead}{_some_of(titles)}: {message}" if name_results else lead + message)
        n_more = sum(len(titles) for _, titles in messages[_MOST_MESSAGES:])
        if n_more:
            say(f"{lead}{n_more:,} more of this kind ({code}); --table {table} lists them all.")


def _some_of(titles: list[str]) -> str:
    text = "; ".join(titles[:_MOST_RESULTS])
    if len(titles) > _MOST_RESULTS:
        text += f" and {len(titles) - _MOST_RESULTS:,} more"
    return text


def say_resumed(counts: Mapping[str, int], journal: Journal) -> None:
    """`counts` has the number of each kind of work that the journal holds."""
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
            untitled = Declaration(name="", title="", values=tuple(rows))
            lines += grid_lines(grid(untitled, rows, _MOST_ROWS))
        else:
            lines.append("  No row matches.")
        say("\n".join(lines).rstrip())
