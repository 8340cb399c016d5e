"""The Server-Sent Events that tell a follower when to pull."""

from collections.abc import Iterator, Mapping
from typing import Any

from app.accounts.bearers import Bearer
from app.core import json_codec
from app.feed.aggregates import Head
from app.feed.watcher import Watcher

KEEP_ALIVE_SECONDS = 10.0

# An SSE comment line. The first one also flushes the response's headers.
_KEEP_ALIVE = b": keep-alive\n\n"


def event_stream(watcher: Watcher, bearer: Bearer) -> Iterator[bytes]:
    """Ends when the token stops being valid or the workspace is suspended. Needs no app context."""
    told: dict[str, Head] = {}
    with watcher.watching(bearer) as watch:
        yield _KEEP_ALIVE
        while True:
            state = watch.next_state(KEEP_ALIVE_SECONDS)
            if state is None:
                yield _KEEP_ALIVE
                continue
            if not state.admitted:
                return
            if state.suspended:
                yield _event("suspended", {"tenantId": bearer.workspace_id})
                return
            heads = {head.name: head for head in state.heads}
            yield b"".join(_differences(told, heads)) or _KEEP_ALIVE
            told = heads


def _differences(told: Mapping[str, Head], heads: Mapping[str, Head]) -> Iterator[bytes]:
    for name, old in told.items():
        if _voids_cursors(old, heads.get(name)):
            yield _event("resync", {"aggregate": name})
    for name, head in heads.items():
        if head != told.get(name):
            yield _event("change", {"aggregate": name, "seq": head.position})


def _voids_cursors(old: Head, new: Head | None) -> bool:
    if new is None:
        return True
    same_feed = (old.collection_id, old.epoch) == (new.collection_id, new.epoch)
    return old.collection_id is not None and not (same_feed and new.position >= old.position)


def _event(name: str, data: dict[str, Any]) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (name.encode(), json_codec.dumps(data))
