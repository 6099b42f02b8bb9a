"""The warnings or failures of many results, in a few lines."""

import re
from collections.abc import Iterator

from lmmcli.errors import Notice, listing

_MOST_MESSAGES = 10  # with one code
_EXAMPLES = 3  # of a code that has more
_MOST_RESULTS = 3  # named in front of one message
_DROPPED = re.compile(r"Dropped (\S+ of \S+) rows?: ")  # as `complete_rows` words it


def grouped(notices: list[tuple[str, Notice]], table: str, name_results: bool) -> Iterator[str]:
    """Yield each message once, for all the results that have it. `notices` pairs each with its result's title."""
    if name_results and (dropped := _dropped_rows(notices)):
        yield f"Dropped rows in {len(dropped):,} results: {listing(dropped)}. --table {table} has the reasons."
        notices = [(title, notice) for title, notice in notices if not _DROPPED.match(notice.message)]
    by_code: dict[str, dict[str, list[str]]] = {}
    for title, notice in notices:
        by_message = by_code.setdefault(notice.code, {})
        by_message.setdefault(notice.message, []).append(title)
    for code, by_message in by_code.items():
        messages = list(by_message.items())
        n_shown = len(messages) if len(messages) <= _MOST_MESSAGES else _EXAMPLES
        for message, titles in messages[:n_shown]:
            yield f"{_some_of(titles)}: {message}" if name_results else message
        n_more = sum(len(titles) for _, titles in messages[n_shown:])
        if n_more:
            yield f"{n_more:,} more of this kind ({code}); --table {table} lists them all."


def _dropped_rows(notices: list[tuple[str, Notice]]) -> list[str]:
    """Return each result with its count of dropped rows, if results lost rows in too many ways for a line each."""
    matches = [(title, match) for title, notice in notices if (match := _DROPPED.match(notice.message))]
    if len({match.string for _, match in matches}) < _EXAMPLES:
        return []
    return [f"{title} ({match[1]})" for title, match in matches]


def _some_of(titles: list[str]) -> str:
    text = "; ".join(titles[:_MOST_RESULTS])
    if len(titles) > _MOST_RESULTS:
        text += f" and {len(titles) - _MOST_RESULTS:,} more"
    return text
