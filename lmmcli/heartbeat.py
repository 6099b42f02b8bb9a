"""Lets a long fit show that it is alive, without its code knowing who watches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LISTENER: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)


def beat() -> None:
    """Say that one more step of a fit is done."""
    if listener := _LISTENER.get():
        listener()


@contextmanager
def listening(listener: Callable[[], None] | None) -> Iterator[None]:
    """Call the listener at each beat within the block. None silences an outer one."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
