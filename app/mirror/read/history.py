"""The newest changes across collections, read from the top of each one's feed positions."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from sqlalchemy import Row

from app.core.database import sql

_COUNT = 6

# A creation has no history entry: it is a resource whose position has not moved since.
_LATEST = """
SELECT collection.id AS collection_id, change.*
FROM unnest(%(ids)s::uuid[]) AS collection(id), LATERAL (
    (SELECT resource_id, display_name, action, changes, occurred_at, seq FROM resource_history
     WHERE collection_id = collection.id ORDER BY seq DESC LIMIT %(count)s)
    UNION ALL
    SELECT id, display_name, 'created', '[]', created_at, seq FROM (
        SELECT id, display_name, created_at, serial, seq FROM connector_resource
        WHERE collection_id = collection.id ORDER BY seq DESC LIMIT %(count)s
    ) newest WHERE serial = seq
) change
ORDER BY occurred_at DESC, seq DESC LIMIT %(count)s
"""


def latest_changes(collection_ids: Sequence[UUID]) -> Sequence[Row[Any]]:
    return sql(_LATEST, {"ids": list(collection_ids), "count": _COUNT}).all()
