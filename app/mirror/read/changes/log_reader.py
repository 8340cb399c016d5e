"""The exit of the change log. Like the `Reader`, it reads for the caller of the current scope."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import select

from app.connectors.models import Connector
from app.connectors.store import find_connector
from app.connectors.upstream import require_served_type
from app.core.clock import now
from app.core.database import current_scope, current_workspace_id, db
from app.core.errors import Invalid, NotFound
from app.mirror.collections import resource_types_of
from app.mirror.log.batches import collection_identity
from app.mirror.log.change_types import ACTIVATED, DEACTIVATED, LOGGED_TYPES
from app.mirror.models import Collection
from app.mirror.read.changes.documents import LoggedCollection, Teller, Told
from app.mirror.read.changes.entries import About, Choice, entries_between
from app.mirror.read.changes.places import Cursor, Place, extent, place_before, require_kept
from app.mirror.read.narrowing import Narrowing
from app.mirror.read.past.versions import identity_of_resource
from app.mirror.read.queries.filter_grammar import ACTIVE
from app.records.record import GROUP, USER


@dataclass(frozen=True)
class Wanted:
    """None is all."""

    # As `collection_identity` gives them.
    collections: Sequence[str] | None = None
    types: Sequence[str] | None = None
    resource_id: UUID | None = None


class LogPage(NamedTuple):
    changes: list[Told]
    # Where the next page begins, and whether this one reached the far end.
    last: Place
    complete: bool


class LogReader:
    """A share includes no changes, so it knows only the workspace's own collections."""

    def __init__(self, following_since: datetime | None = None) -> None:
        # First, so that every commit up to it is of a collection that is found below.
        self.head = extent().head
        self._narrowing = Narrowing(current_scope().fields)
        self.collections = _own_collections()
        self.teller = Teller(self.collections, self._narrowing, following_since)

    def after(
        self, place: Place, wanted: Wanted, limit: int, up_to: Place | None = None
    ) -> LogPage:
        """Oldest first. Raises CursorStale if any that follow the place have been purged."""
        up_to = up_to or max(self.head, place)
        entries, complete = entries_between(self._choice(wanted), place, up_to, limit)
        told = self.teller.tell(entries)
        require_kept(place)
        return LogPage(told, up_to if complete else entries[-1].place, complete)

    def before(
        self, place: Place | None, wanted: Wanted, limit: int, down_to: Place | None = None
    ) -> LogPage:
        """Newest first, from that place or from the head. It includes the change at the place."""
        choice, down_to = self._choice(wanted), down_to or extent().purged_to
        up_to = min(place or self.head, self.head)
        entries, complete = entries_between(choice, down_to, up_to, limit, newest_first=True)
        last = down_to if complete else Place(entries[-1].number, entries[-1].ordinal - 1)
        return LogPage(self.teller.tell(entries), last, complete)

    def _choice(self, wanted: Wanted) -> Choice:
        if {DEACTIVATED, ACTIVATED}.intersection(wanted.types or ()):
            self._narrowing.require("type", ACTIVE)
        readable = self.collections.values()
        chosen = [
            one
            for one in readable
            if wanted.collections is None
            or collection_identity(one.connector_id, one.resource_type) in wanted.collections
        ]
        with_users = {one.connector_id for one in readable if one.resource_type == USER}
        sees_all = current_scope().narrowed_to is None
        return Choice(
            LOGGED_TYPES if wanted.types is None else wanted.types,
            [one.id for one in chosen],
            [one.id for one in chosen if sees_all or one.connector_id in with_users],
            wanted.collections,
            self._about(wanted.resource_id) if wanted.resource_id else None,
        )

    def _about(self, resource_id: UUID) -> About:
        identity = identity_of_resource(resource_id)
        if identity is None or (own := self.collections.get(identity.collection_id)) is None:
            raise NotFound("resourceId: there is no such resource among this workspace's own.")
        groups = (
            one.id
            for one in self.collections.values()
            if (one.connector_id, one.resource_type) == (own.connector_id, GROUP)
            and own.resource_type in (USER, GROUP)
        )
        return About(
            resource_id, own.id, own.resource_type, identity.external_id, next(groups, None)
        )


def follow(
    wanted: Wanted, cursor: str, since: datetime | None, limit: int
) -> tuple[LogPage, Cursor]:
    """The page after the cursor, else from that time, else from the oldest change that is kept."""
    if cursor:
        earlier = Cursor.read(cursor)
    else:
        earlier = Cursor(place_before(since) if since else extent().purged_to, now())
    page = LogReader(earlier.following_since).after(earlier.place, wanted, limit)
    return page, earlier._replace(place=page.last)


def collection_named(name: str) -> str:
    """The identity of `slug.type`. It may be yet to be made, if its connector can have it."""
    slug, _, resource_type = name.partition(".")
    missing = f"There is no collection {name} among this workspace's own"
    if (connector := find_connector(slug)) is None or not resource_type:
        raise NotFound(f"{missing}. A name is a connector's slug, a dot and a resource type.")
    existing = resource_types_of(connector.id)
    if resource_type not in existing:
        if current_scope().narrowed_to is not None:
            raise NotFound(f"{missing}.")
        meant = resource_type.lower().removesuffix("s")
        if meant != resource_type and meant in (*existing, USER, GROUP):
            raise NotFound(f"{missing}. Did you mean {slug}.{meant}?")
        try:
            require_served_type(connector, resource_type)
        except Invalid as problem:
            raise NotFound(f"{missing}: {problem.details[0].message}.") from None
    return collection_identity(connector.id, resource_type)


def _own_collections() -> dict[UUID, LoggedCollection]:
    query = select(Collection.id, Collection.connector_id, Collection.resource_type, Connector.slug)
    query = query.join(Connector).where(Collection.workspace_id == current_workspace_id())
    return {
        id_: LoggedCollection(id_, connector_id, resource_type, f"{slug}.{resource_type}")
        for id_, connector_id, resource_type, slug in db.session.execute(query)
    }
