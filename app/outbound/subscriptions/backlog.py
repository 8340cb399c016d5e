"""What a subscription is sent next: the log's changes, and after each commit its `access.*`."""

import time
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from uuid import UUID

from sqlalchemy import select

from app.core.database import db
from app.mirror.log.change_types import ACCESS_TYPES, LOGGED_TYPES
from app.mirror.models import Collection
from app.mirror.read.changes.documents import Told
from app.mirror.read.changes.log_reader import LogReader, Wanted
from app.mirror.read.changes.places import END, Place, require_kept
from app.mirror.read.past.access import AccessChange, Commit, access_changes, next_moving_commit
from app.mirror.read.queries.matches import require_searchable
from app.outbound.subscriptions.interests import collection_identities, group_ids_by_connector
from app.outbound.subscriptions.models import Progress, Subscription
from app.records.record import GROUP, USER

_LOT = 200
_READING_SECONDS = 0.2
_KEY = attrgetter("key")


@dataclass
class Lot:
    # Where the subscription stands once all of them are accepted.
    end: Progress
    # Each with where it stands once that one is.
    changes: list[tuple[Told, Progress]] = field(default_factory=list)
    reaches_the_head: bool = False


class Backlog:
    """For one turn. It remembers the `access.*` changes that it has worked out and not got past.

    A commit's may fill many lots, and a slow receiver takes only a few of each lot.
    """

    def __init__(self) -> None:
        self._access: dict[Commit, list[AccessChange]] = {}
        self._basis: object = None

    def next_lot(self, subscription: Subscription) -> Lot:
        """Raises CursorStale, and after an upgrade Reshaping until it is known who is inactive."""
        reader, lot = LogReader(subscription.created_at), Lot(subscription.progress)
        types = subscription.types or (*LOGGED_TYPES, *ACCESS_TYPES)
        logged = [name for name in types if name in LOGGED_TYPES]
        wanted = Wanted(collection_identities(subscription), logged)
        groups = group_ids_by_connector(subscription) if len(logged) < len(types) else {}
        watched = _users_and_groups(list(groups))
        self._forget_the_outdated(subscription)
        gives_up_at = time.monotonic() + _READING_SECONDS
        while len(lot.changes) < _LOT and not lot.reaches_the_head:
            first, commit = lot.end.first_open_commit, None
            if watched:
                commit = next_moving_commit(watched, first, reader.head.number)
            if lot.end.access_key is None:
                _add_logged(lot, reader, wanted, commit)
            elif commit and commit.number == first:
                if commit not in self._access:
                    self._access[commit] = _access_in_order(commit, watched, groups, types)
                _add_access(lot, reader, commit, self._access[commit])
            else:
                require_kept(Place(first - 1))
                lot.end = Progress(first, END)
            if time.monotonic() > gives_up_at:
                break
        return lot

    def _forget_the_outdated(self, subscription: Subscription) -> None:
        basis = subscription.groups, subscription.types, subscription.scrubs
        self._access = {
            commit: changes
            for commit, changes in self._access.items()
            if basis == self._basis and commit.number >= subscription.number
        }
        self._basis = basis


def _access_in_order(
    commit: Commit,
    watched: Sequence[Collection],
    groups: dict[UUID, set[str]],
    types: Sequence[str],
) -> list[AccessChange]:
    require_searchable(watched)
    found = []
    for connector_id, group_ids in groups.items():
        own = [one for one in watched if one.connector_id == connector_id]
        found += access_changes(commit, own, group_ids)
    require_kept(Place(commit.number - 1))
    return sorted((change for change in found if change.type in types), key=_KEY)


def _add_access(lot: Lot, reader: LogReader, commit: Commit, changes: list[AccessChange]) -> None:
    start = bisect_right(changes, lot.end.access_key or "", key=_KEY)
    for change in changes[start : start + _LOT]:
        lot.end = Progress(commit.number, END, change.key)
        if change.collection_id in reader.collections:
            lot.changes.append((reader.teller.tell_of_access(commit, change), lot.end))
    if start + _LOT >= len(changes):
        lot.end = Progress(commit.number, END)


def _add_logged(lot: Lot, reader: LogReader, wanted: Wanted, commit: Commit | None) -> None:
    """Up to the end of `commit`, whose `access.*` changes come next."""
    page = reader.after(lot.end.place, wanted, _LOT, Place(commit.number) if commit else None)
    lot.changes += [(told, Progress(*told.place)) for told in page.changes]
    lot.end = Progress(*page.last, "" if commit and page.complete else None)
    lot.reaches_the_head = page.complete and commit is None


def _users_and_groups(connector_ids: Sequence[UUID]) -> Sequence[Collection]:
    query = select(Collection).where(
        Collection.connector_id.in_(connector_ids), Collection.resource_type.in_((USER, GROUP))
    )
    return db.session.scalars(query).all() if connector_ids else ()
