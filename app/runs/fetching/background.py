"""Runs an iterator in a thread, so that its consumer can work, or stop waiting, meanwhile."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import Generic, Self, TypeVar

ItemT = TypeVar("ItemT")

_CHECK_SECONDS = 0.1


class InBackground(Generic[ItemT]):
    """A producer thread with a bounded queue. Iterate over it within a `with`.

    The thread pauses while `is_full` is true of the queue. `check` is called while the consumer
    waits, and may raise. Leaving the `with` does not wait for the thread.
    """

    def __init__(
        self,
        items: Iterator[ItemT],
        check: Callable[[], None],
        is_full: Callable[[deque[ItemT]], bool] = bool,
    ) -> None:
        self._items = items
        self._check = check
        self._is_full = is_full
        self._changed = threading.Condition()
        self._queue: deque[ItemT] = deque()
        self._error: BaseException | None = None
        self._ended = self._abandoned = False

    def __enter__(self) -> Self:
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=[self._produce], daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        with self._changed:
            self._abandoned = True
            self._changed.notify()

    def __iter__(self) -> Iterator[ItemT]:
        """The producer's exception is raised after the items that came before it."""
        while not self._ended or self._queue:
            self._check()
            if (item := self.next_if(lambda _: True, _CHECK_SECONDS)) is not None:
                yield item
        if self._error is not None:
            raise self._error

    def next_if(self, is_wanted: Callable[[ItemT], bool], seconds: float) -> ItemT | None:
        """The next item, if it comes within `seconds` and is wanted."""
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._ended, seconds)
            if not self._queue or not is_wanted(self._queue[0]):
                return None
            self._changed.notify()
            return self._queue.popleft()

    def _produce(self) -> None:
        try:
            for item in self._items:
                if not self._put(item):
                    return
        except BaseException as error:
            self._error = error
        with self._changed:
            self._ended = True
            self._changed.notify()

    def _put(self, item: ItemT) -> bool:
        """Returns whether the consumer wants more."""
        with self._changed:
            self._queue.append(item)
            self._changed.notify()
            self._changed.wait_for(lambda: self._abandoned or not self._is_full(self._queue))
            return not self._abandoned
