"""A progress bar on standard error."""

from time import monotonic
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

_PATIENCE = 0.5  # seconds: shorter work gets no bar, and is spared the import of rich
_REDRAW = 0.1  # seconds between two drawings


class Progress:
    """Counts finished jobs. The bar appears once the work has taken a while, and is wiped by `close`."""

    def __init__(self, label: str, count: int, visible: bool) -> None:
        self.label = label
        self.count = count
        self.visible = visible
        self.done = 0
        self._next_drawing = monotonic() + _PATIENCE
        self._bar: rich.progress.Progress | None = None

    def advance(self, count: int) -> None:
        self.done += count
        if self.visible and monotonic() > self._next_drawing:
            self._draw()
            self._next_drawing = monotonic() + _REDRAW

    def _draw(self) -> None:
        if self._bar is None:
            self._bar = _new_bar()
            self._bar.add_task(self.label, total=self.count, completed=self.done)
            self._bar.start()
        else:
            self._bar.update(self._bar.task_ids[0], completed=self.done, refresh=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()


def _new_bar() -> "rich.progress.Progress":
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True, force_terminal=True),
        auto_refresh=False,  # that takes a thread, whose locks a forked worker could inherit while they are held
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
