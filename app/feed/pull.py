"""Answering one pull."""

from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any

from app.accounts.bearers import Bearer
from app.collections.freshness import Freshness, freshness_at
from app.core import json_codec
from app.core.clock import now
from app.core.database import db
from app.feed.aggregates import Aggregate, open_aggregate
from app.feed.changes import as_changes
from app.feed.cursors import Place, read_cursor, write_cursor
from app.feed.followers import note_pull
from app.feed.log import next_entries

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
    page = _page(aggregate, as_changes(name, collection, entries), place, complete)
    note_pull(bearer.token_id, collection, place.position)
    return page


def _page(
    aggregate: Aggregate, changes: list[dict[str, Any]], place: Place, complete: bool
) -> Page:
    last_success_at = aggregate.collection.last_success_at if aggregate.collection else None
    freshness = freshness_at(now(), last_success_at, aggregate.config, aggregate.connector.type)
    return Page(changes, write_cursor(aggregate, place), complete, freshness)


def _tag(value: Any) -> str:
    return blake2b(json_codec.dumps(value), digest_size=8).hexdigest()
