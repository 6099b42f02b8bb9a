"""Standard output and standard error."""

import errno
import os
import sys
from collections.abc import Iterable
from contextlib import suppress

from lmmcli.errors import LmmError, printable


class ClosedPipe(Exception):
    """Whoever read standard output has gone."""


def replace_closed_streams() -> None:
    """Put the null device in place of any standard stream that is closed.

    A closed input is empty and a closed standard error is silent, but a write to a closed output still fails.
    """
    for name, flags, mode in (("stdin", os.O_RDONLY, "r"), ("stdout", os.O_RDONLY, "w"), ("stderr", os.O_WRONLY, "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, flags), mode))


def emit(content: Iterable[bytes]) -> None:
    """Write the bytes to standard output. Results are UTF-8 whatever the locale, which under cron is often none."""
    try:
        for piece in content:
            rest = memoryview(piece)
            while rest:  # an unbuffered stream may take only a part
                n_written = sys.stdout.buffer.write(rest)
                rest = rest[n_written:]
        sys.stdout.buffer.flush()
    except OSError as error:
        _discard_output()
        if _is_closed_pipe(error):
            raise ClosedPipe from None
        raise LmmError(f"Cannot write to standard output: {error.strerror}. Send it elsewhere.") from None


def _is_closed_pipe(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)


def emit_text(text: str) -> None:
    emit([text.encode(errors="replace")])


def _discard_output() -> None:
    """Send standard output to the null device.

    Otherwise Python would try again, at exit, to write what is left in the buffer.
    """
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(message: str) -> None:
    with suppress(OSError):
        print(printable(message, keep_lines=True), file=sys.stderr)
