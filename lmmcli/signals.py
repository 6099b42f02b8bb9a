"""Steps that a signal must not interrupt."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


@contextmanager
def signals_deferred(numbers: Iterable[int]) -> Iterator[None]:
    """Defer these signals during the block. The first to arrive takes effect once the block has ended."""
    caught: list[int] = []
    handlers = {}
    try:
        if threading.current_thread() is threading.main_thread():  # handlers interrupt no other
            for number in numbers:
                handlers[number] = signal.signal(number, lambda received, _: caught.append(received))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in caught:  # one that is ignored gives way to the next
            signal.raise_signal(number)
