"""A progress bar on standard error."""

import sys
import time


class Progress:
    """A bar on standard error, once the work has taken half a second."""

    def __init__(self, label: str, count: int, visible: bool) -> None:
        self.label, self.count, self.visible, self.done = label[:30], count, visible, 0
        self.start = self.drawn = time.monotonic()

    def advance(self) -> None:
        self.done += 1
        if self.visible and (now := time.monotonic()) > max(self.start + 0.5, self.drawn + 0.1):
            self.drawn, share = now, self.done / self.count
            left = (now - self.start) * (1 / share - 1)
            line = f"{self.label} [{'#' * round(20 * share):20}] {self.done:,}/{self.count:,}, {left:.0f} s left"
            sys.stderr.write(f"\r\x1b[?7l{line}\x1b[K\x1b[?7h")  # unwrapped, so that it stays on one line
            sys.stderr.flush()

    def close(self) -> None:
        if self.drawn > self.start:
            sys.stderr.write("\r\x1b[K")
