"""Talks to the upstream in a thread: the next page arrives while this one is stored, and a run
can stop at once however long the upstream takes."""

import contextvars
import queue
import threading
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import TypeVar

ItemT = TypeVar("ItemT")

_CHECK_SECONDS = 0.1


@dataclass(frozen=True)
class _End:
    error: BaseException | None = None


def in_background(
    items: Iterator[ItemT], check: Callable[[], None]
) -> Generator[ItemT, None, None]:
    """Gives the items, at most two ahead. `check` may raise, to give up waiting."""
    ready: queue.Queue[ItemT | _End] = queue.Queue(maxsize=1)
    abandoned = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put(item)
                if abandoned.is_set():
                    return
            end = _End()
        except BaseException as error:
            end = _End(error)
        if not abandoned.is_set():
            ready.put(end)

    threading.Thread(target=contextvars.copy_context().run, args=[produce], daemon=True).start()
    try:
        while not isinstance(item := _next(ready, check), _End):
            yield item
        if item.error is not None:
            raise item.error
    finally:
        abandoned.set()
        # Makes room for the one item that the producer may still be putting.
        if ready.full():
            ready.get_nowait()


def _next(ready: "queue.Queue[ItemT]", check: Callable[[], None]) -> ItemT:
    while True:
        check()
        try:
            return ready.get(timeout=_CHECK_SECONDS)
        except queue.Empty:
            continue
