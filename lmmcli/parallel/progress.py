"""A progress bar on standard error."""

from time import monotonic
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

_PATIENCE = 0.5  # seconds: shorter work gets no bar, and is spared the import of rich
_PATIENCE_WITHOUT_END = 2.0  # the same for work of unknown length, whose bar says less
_REDRAW = 0.1  # seconds between two drawings


class Progress:
    """Counts finished jobs. The bar appears once the work has taken a while, and is wiped by `close`.

    Without a `count` of all jobs, it shows the steps so far and the time that they took.
    """

    def __init__(self, label: str, count: int | None, visible: bool) -> None:
        self.label = label
        self.count = count
        self.visible = visible
        self.done = 0
        self._next_drawing = monotonic() + (_PATIENCE if count else _PATIENCE_WITHOUT_END)
        self._started = monotonic()
        self._bar: rich.progress.Progress | None = None

    def advance(self, count: int = 1) -> None:
        self.done += count
        if self.visible and monotonic() > self._next_drawing:
            self._draw()
            self._next_drawing = monotonic() + _REDRAW

    def _draw(self) -> None:
        if self._bar is None:
            self._bar = _new_bar(has_end=self.count is not None)
            self._bar.add_task(self.label, total=self.count, completed=self.done)
            self._bar.tasks[0].start_time = self._started
            self._bar.start()
        else:
            self._bar.update(self._bar.task_ids[0], completed=self.done, refresh=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _new_bar(has_end: bool) -> "rich.progress.Progress":
    from rich import console, progress

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn() if has_end else progress.TextColumn("step {task.completed}"),
        progress.TimeRemainingColumn() if has_end else progress.TimeElapsedColumn(),
        console=console.Console(stderr=True, force_terminal=True),
        auto_refresh=False,  # that takes a thread, whose locks a forked worker could inherit while they are held
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
