"""Long work that never waits would keep a gevent worker's other requests waiting instead."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

ItemT = TypeVar("ItemT")

_TURN_SECONDS = 0.01
# Not zero, which gevent would not take as a reason to look at its sockets.
_PAUSE_SECONDS = 0.0005

_turn_ends_at = 0.0


def give_way() -> None:
    """Cheap enough to call often: it pauses only once in each turn."""
    global _turn_ends_at
    if time.monotonic() > _turn_ends_at:
        # Unless gevent has replaced it, nobody is waiting.
        if time.sleep.__module__ != "time":
            time.sleep(_PAUSE_SECONDS)
        _turn_ends_at = time.monotonic() + _TURN_SECONDS


def in_turns(items: Iterable[ItemT]) -> Iterator[ItemT]:
    """For a long loop, during which other requests must go on."""
    for item in items:
        give_way()
        yield item
