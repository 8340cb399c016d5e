"""Graph's delta rounds, read as news of which objects to fetch again.

A delta's objects can be partial, repeated or replayed, and a group's members arrive in slices, so
only their ids are used.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from app.records.record import usable_id
from app.upstreams.base import Page, PageRequest, RawRecord
from app.upstreams.errors import CursorExpired, IncrementalRefused, UpstreamError
from app.upstreams.http.client import HttpClient
from app.upstreams.http.paging import from_cursor, list_in, to_cursor
from app.upstreams.http.reply import Reply, pick

_LINK_REFUSALS = (400, 404, 410)
_MOST_IDS_CARRIED = 200


@dataclass(frozen=True)
class Round:
    """The cursor within a round, and the sync token between two."""

    link: str
    # To fetch again in the next round: what was fetched may be older than what the delta said.
    doubtful: list[str] = field(default_factory=list)
    # Fetched for this round's latest pages, so that a large group is not read for every slice.
    recent: list[str] = field(default_factory=list)
    # The relationship whose changes the link reports. Links stored by earlier versions name none.
    watches: str | None = None
    # Whether the credentials could read hidden members when the first link was taken.
    reads_hidden: bool = False


def token_for_now(
    http: HttpClient, path: str, select: str, relationship: str, reads_hidden: bool
) -> str | None:
    """None if the tenant gives no delta link, so that full listings work all the same."""
    query = {"$select": f"{select},{relationship}", "$deltatoken": "latest"}
    url = http.url(f"{path}/delta", query)
    reply = http.get(url, (*_LINK_REFUSALS, 501))
    link = http.link(reply, reply.pick("@odata.deltaLink"))
    return to_cursor(Round(link, watches=relationship, reads_hidden=reads_hidden)) if link else None


def require_watched(request: PageRequest, relationship: str) -> None:
    """A link remembers its $select, so one that lacks the relationship would miss its changes."""
    if not request.cursor and _start(request).watches != relationship:
        raise IncrementalRefused(f"The stored delta link does not report a new {relationship}.")


def require_same_sight(request: PageRequest, reads_hidden: bool) -> None:
    """Granting or taking away the permission changes no group, so no delta reports it."""
    if not request.cursor and _start(request).reads_hidden != reads_hidden:
        raise IncrementalRefused("The permission to read hidden members has changed.")


def read_changes(
    http: HttpClient, request: PageRequest, fetch: Callable[[str], RawRecord | None]
) -> Page:
    start = _start(request)
    reply = http.get(start.link, _LINK_REFUSALS)
    if not reply.ok:
        raise IncrementalRefused(f"The delta link has expired. {http.describe(reply)}")
    said_removed = _said_removed(list_in(http, reply, "value"))
    carried = [] if request.cursor else start.doubtful
    doubtful = list(start.doubtful) if request.cursor else []
    repeated = [id_ for id_, gone in said_removed.items() if id_ in start.recent and not gone]
    doubtful += repeated
    wanted = [id_ for id_ in dict.fromkeys([*carried, *said_removed]) if id_ not in repeated]
    records, removed = [], []
    for external_id in wanted:
        found = fetch(external_id)
        if found:
            records.append(found)
        elif said_removed.get(external_id, True):
            removed.append(external_id)
        # Graph's replicas lag, so a fetch can contradict the delta for a while.
        if said_removed.get(external_id) is (found is not None):
            doubtful.append(external_id)
    doubtful = list(dict.fromkeys(doubtful))[-_MOST_IDS_CARRIED:]
    if next_link := http.link(reply, reply.pick("@odata.nextLink")):
        recent = [*start.recent, *wanted][-_MOST_IDS_CARRIED:]
        cursor = to_cursor(replace(start, link=next_link, doubtful=doubtful, recent=recent))
        return Page(records, cursor, removed_ids=removed)
    token = to_cursor(replace(start, link=_delta_link(http, reply), doubtful=doubtful, recent=[]))
    return Page(records, removed_ids=removed, sync_token=token)


def _start(request: PageRequest) -> Round:
    if request.cursor:
        return from_cursor(Round, request.cursor)
    try:
        return from_cursor(Round, request.sync_token or "")
    except CursorExpired:
        raise IncrementalRefused("There is no delta link from an earlier run.") from None


def _said_removed(objects: list[Any]) -> dict[str, bool]:
    """Each id that the page names, and whether its last mention is a removal."""
    ids = [usable_id(pick(item, "id")) for item in objects]
    if None in ids:
        raise IncrementalRefused("The delta reports a change to an object without a usable id.")
    return {str(id_): "@removed" in item for id_, item in zip(ids, objects, strict=True)}


def _delta_link(http: HttpClient, reply: Reply) -> str:
    link = http.link(reply, reply.pick("@odata.deltaLink"))
    if link is None:
        raise UpstreamError(
            f"{http.place(reply)} gave neither a next link nor a delta link.", cause="broken_paging"
        )
    return link
