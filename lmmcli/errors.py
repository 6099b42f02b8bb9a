"""Errors and warnings that are meant for the user, and help in wording them."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

# Control codes, line separators, the marks that reverse the direction of text, and the two codes that XML forbids.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ufffe\uffff]")
# Comparing spellings is slow, and an error must come at once.
_LONGEST_COMPARED = 100
_MOST_COMPARED = 5000
_MOST_LISTED = 25


class Notice(NamedTuple):
    """A warning, or the reason why a result failed."""

    code: str
    message: str


class LmmError(Exception):
    """A fault that the user can mend. The message names the cause and the cure."""

    code = "error"

    def __init__(self, message: str, code: str | None = None) -> None:
        super().__init__(message)
        if code:
            self.code = code

    def notice(self) -> Notice:
        return Notice(self.code, str(self))


class SpecError(LmmError):
    """A fault in the spec or the command line. `key` is the path to it, from which its line is found."""

    code = "bad_spec"

    def __init__(self, message: str, *key: str | int) -> None:
        super().__init__(message)
        self.key = key

    def under(self, *parents: str | int) -> "SpecError":
        return SpecError(str(self), *parents, *self.key)


class DataError(LmmError):
    """A fault in the data, or a model that these data cannot support."""

    code = "bad_data"


class FitError(LmmError):
    """A fit that gave no usable estimates. It fails its own result and no other."""

    code = "not_converged"


def printable(text: str, keep_lines: bool = False) -> str:
    """Return text from the data, with control characters spelled out so that no terminal obeys them."""
    if keep_lines:
        return "\n".join(printable(line) for line in text.split("\n"))
    return _CONTROL.sub(_spelled_out, text)


def _spelled_out(match: re.Match[str]) -> str:
    return match.group().encode("unicode_escape").decode()


def listing(items: Iterable[object], most: int = 12) -> str:
    """Return the items as 'a, b, c', cut short after `most` items."""
    names = [str(item) for item in items]
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def plural(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def suggestion(word: str, choices: Iterable[str], noun: str) -> str:
    """Return the closest of `choices` to a misspelt `word`, and a list of them, as sentences."""
    from difflib import get_close_matches

    by_folded = {choice.casefold(): choice for choice in choices}
    if not by_folded:
        return f"There are no {noun}."
    every_choice = f"The {noun} are: {listing(by_folded.values(), _MOST_LISTED)}."
    close = get_close_matches(word.casefold()[:_LONGEST_COMPARED], list(by_folded)[:_MOST_COMPARED], n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'? {every_choice}"
    return every_choice


def bug_report(error: BaseException) -> str:
    """Return what to tell the user, and through them us, about an exception that nothing expected."""
    import traceback
    from pathlib import Path

    ours = [frame for frame in traceback.extract_tb(error.__traceback__) if "lmmcli" in Path(frame.filename).parts]
    place = f" in {Path(ours[-1].filename).name}, line {ours[-1].lineno}" if ours else ""
    return f"This is a bug in lmmcli ({type(error).__name__}: {error}{place}). Please report it, with the spec."


@contextmanager
def located(*key: str | int) -> Iterator[None]:
    """Place under this key any error in the spec that arises inside the block."""
    try:
        yield
    except SpecError as error:
        raise error.under(*key) from None
