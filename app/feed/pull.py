"""Answering one pull."""

from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any

from sqlalchemy import BigInteger, any_, literal, select
from sqlalchemy.dialects.postgresql import ARRAY

from app.accounts.bearers import Bearer
from app.core import json_codec
from app.core.clock import iso, now
from app.core.database import db
from app.feed.aggregates import Aggregate, open_aggregate
from app.feed.cursors import Place, read_cursor, write_cursor
from app.feed.followers import note_pull
from app.feed.log import Delete, Upsert, next_entries
from app.mirror.models import Collection, Resource
from app.mirror.resources import resource_json
from app.sync.freshness import Freshness, freshness_at

DEFAULT_LIMIT = 500
MAX_LIMIT = 5000
MAX_PAGE_BYTES = 8 * 1024 * 1024


@dataclass(frozen=True)
class Page:
    changes: list[dict[str, Any]]
    next_cursor: str
    complete: bool
    freshness: Freshness

    def as_json(self) -> dict[str, Any]:
        return {
            "changes": self.changes,
            "nextCursor": self.next_cursor,
            "complete": self.complete,
            "freshness": self.freshness.as_json(),
        }

    @property
    def etag(self) -> str:
        """Weak: it ignores `syncedAt` and `overdueSeconds`, which move without any change."""
        return f"{self._outcome_tag}-{_tag([change['seq'] for change in self.changes])}"

    def is_known_from(self, etag: str) -> bool:
        """An empty page also adds nothing to the one whose cursor asked for it."""
        return etag == self.etag or (not self.changes and etag.startswith(self._outcome_tag))

    @property
    def _outcome_tag(self) -> str:
        return _tag([self.next_cursor, self.freshness.level, self.freshness.last_success_at])


def pull(bearer: Bearer, name: str, cursor: str | None, limit: int) -> Page:
    """Without a cursor, the first page of a snapshot. Ends the caller's transaction."""
    db.session.rollback()
    # The head, the clean-up's marks, the resources and the tombstones must be of one moment.
    db.session.connection(execution_options={"isolation_level": "REPEATABLE READ"})
    aggregate = open_aggregate(bearer, name)
    place = read_cursor(aggregate, cursor)
    collection = aggregate.collection
    if collection is None:
        return _page(aggregate, [], Place.at_head(0), complete=True)
    entries, complete = next_entries(collection, aggregate.owner, place, limit, MAX_PAGE_BYTES)
    if complete:
        place = Place.at_head(collection.feed_position)
    else:
        place = replace(place, position=entries[-1].seq)
    page = _page(aggregate, _as_changes(name, collection, entries), place, complete)
    note_pull(bearer.token_id, collection, place.position)
    return page


def _page(
    aggregate: Aggregate, changes: list[dict[str, Any]], place: Place, complete: bool
) -> Page:
    last_success_at = aggregate.collection.last_success_at if aggregate.collection else None
    freshness = freshness_at(now(), last_success_at, aggregate.config, aggregate.connector.type)
    return Page(changes, write_cursor(aggregate, place), complete, freshness)


def _as_changes(
    name: str, collection: Collection, entries: list[Upsert | Delete]
) -> list[dict[str, Any]]:
    resources = _resources_at(collection, [e.seq for e in entries if isinstance(e, Upsert)])
    # An event's id is its collection's, ending in its position: the same in every pull.
    id_stem = str(collection.id)[:-12]
    return [
        {
            **(_delete(entry) if isinstance(entry, Delete) else _upsert(resources[entry.seq])),
            "aggregate": name,
            "eventId": f"{id_stem}{entry.seq:012x}",
            "seq": entry.seq,
        }
        for entry in entries
    ]


def _resources_at(collection: Collection, positions: list[int]) -> dict[int, Resource]:
    if not positions:
        return {}
    query = select(Resource).where(
        Resource.collection_id == collection.id,
        Resource.seq == any_(literal(positions, ARRAY(BigInteger))),
    )
    return {resource.seq: resource for resource in db.session.scalars(query)}


def _upsert(resource: Resource) -> dict[str, Any]:
    entity = resource_json(resource)
    entity["etag"] = f"{resource.seq}-{entity['syncHash'][:16]}"
    return {"type": "upsert", "entity": entity, "occurredAt": entity["updatedAt"]}


def _delete(entry: Delete) -> dict[str, Any]:
    return {
        "type": "delete",
        "entityId": str(entry.resource_id),
        "externalId": entry.external_id,
        "occurredAt": iso(entry.occurred_at),
    }


def _tag(value: Any) -> str:
    return blake2b(json_codec.dumps(value), digest_size=8).hexdigest()
