"""The exit statuses. Scripts rely on them, so none ever changes."""

from enum import IntEnum


class Status(IntEnum):
    """Where several specs end differently, the highest applies."""

    DONE = 0
    FIT_FAILED = 1
    BAD_INPUT = 2
    CHECK_FAILED = 3  # or `diff` found a change
    BUG = 70  # EX_SOFTWARE in sysexits.h
    # As a shell reports a signal: 128 and its number.
    INTERRUPTED = 130
    CLOSED_PIPE = 141
    TERMINATED = 143
