"""Errors and warnings that are meant for the user, and help in wording them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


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
    """Text from the data, with control characters spelled out so that no terminal obeys them."""
    return _CONTROL.sub(lambda m: m[0] if keep_lines and m[0] == "\n" else m[0].encode("unicode_escape").decode(), text)


def listing(items: Iterable[object], most: int = 12) -> str:
    """'a, b, c', cut short after `most` items."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, choices: Iterable[str], noun: str) -> str:
    """The closest of `choices` to a misspelt `word`, and a list of them, as sentences."""
    from difflib import get_close_matches

    by_folded = {choice.casefold(): choice for choice in choices}
    if not by_folded:
        return f"There are no {noun}."
    close = get_close_matches(word.casefold()[:100], list(by_folded)[:5000], n=1)
    guess = f"Did you mean '{by_folded[close[0]]}'? " if close else ""
    return f"{guess}The {noun} are: {listing(by_folded.values(), 25)}."


def bug_report(error: BaseException) -> str:
    """What to tell the user, and through them us, about an exception that nothing expected."""
    import traceback
    from pathlib import Path

    ours = [frame for frame in traceback.extract_tb(error.__traceback__) if "lmmcli" in Path(frame.filename).parts]
    place = f" in {Path(ours[-1].filename).name}, line {ours[-1].lineno}" if ours else ""
    return f"This is a bug in lmmcli ({type(error).__name__}: {error}{place}). Please report it, with the spec."
