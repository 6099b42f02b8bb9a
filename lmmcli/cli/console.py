"""Standard output and standard error."""

import sys
from collections.abc import Iterable
from contextlib import suppress

from lmmcli.errors import LmmError, printable


class ClosedPipe(Exception):
    """Whoever read standard output has gone."""


def emit(content: Iterable[bytes]) -> None:
    """Results are UTF-8 whatever the locale, which under cron is often none."""
    try:
        for piece in content:
            part = memoryview(piece)
            while part:
                part = part[sys.stdout.buffer.write(part) :]
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise ClosedPipe from None
    except OSError as error:
        raise LmmError(
            f"Cannot write to standard output: {error.strerror}. Free some space, or send it elsewhere."
        ) from None


def say(message: str) -> None:
    with suppress(OSError):
        print(printable(message, keep_lines=True), file=sys.stderr)
