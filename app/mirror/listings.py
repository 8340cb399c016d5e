"""What a listing has seen, and which live resources it therefore speaks against."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID, uuid4

from pydantic import BaseModel, Field

from app.core.database import planning_without, sql
from app.core.packed_arrays import bigints, texts
from app.mirror.models import Collection
from app.mirror.plan import Plan
from app.mirror.resource_rows import FREEZE_CONFIRMED_AT


class Listing(BaseModel):
    """The pages of a run and its retries, or of a pushed snapshot. Its owner stores this."""

    id: UUID = Field(default_factory=uuid4)
    collection_id: UUID
    started_at: datetime
    # The guard's percentage is of this, so that a flood of new records cannot hide removals.
    live_at_start: int
    pages: int = 0
    accepted: int = 0

    @classmethod
    def begin(cls, collection: Collection, started_at: datetime) -> "Listing":
        return cls(
            collection_id=collection.id, started_at=started_at, live_at_start=collection.live_count
        )

    def started_again(self, started_at: datetime) -> "Listing":
        return Listing(
            collection_id=self.collection_id,
            started_at=started_at,
            live_at_start=self.live_at_start,
        )


@dataclass(frozen=True)
class Removals:
    count: int
    # The first few of those that the listing lacked, and of those that it dropped.
    lacked_ids: list[str]
    dropped_ids: list[str]


_NOTE_PAGE = """
INSERT INTO listing_page (
    listing_id, number, workspace_id, collection_id, observed_at, seen, dropped
)
SELECT %(listing)s, %(number)s, workspace_id, id, %(observed_at)s,
       %(seen)s::int8[], %(dropped)s::int8[]
FROM collection WHERE id = %(collection)s
"""

# A resource that one page dropped and a later page held is not dropped. Whatever another writer
# has confirmed since the evidence against it counts as seen. Only a complete pass replaces a hold.
_REMOVALS = """
WITH seen AS NOT MATERIALIZED (
    SELECT unnest(seen) AS serial, number FROM listing_page WHERE listing_id = %(listing)s
), dropped AS (
    SELECT serial, max(observed_at) AS observed_at
    FROM (
        SELECT unnest(dropped) AS serial, number, observed_at
        FROM listing_page WHERE listing_id = %(listing)s
    ) d
    WHERE NOT EXISTS (SELECT FROM seen s WHERE s.serial = d.serial AND s.number > d.number)
    GROUP BY serial
), live AS NOT MATERIALIZED (
    SELECT id, external_id, serial, confirmed_at FROM connector_resource
    WHERE collection_id = %(collection)s AND stale_since IS NULL
      AND (%(complete)s OR absence IS DISTINCT FROM 'held')
), removals AS (
    SELECT id, external_id, false AS lacked, d.observed_at
    FROM live JOIN dropped d USING (serial)
    WHERE confirmed_at <= d.observed_at AND EXISTS (SELECT FROM dropped)
    UNION ALL
    SELECT id, external_id, true, %(started_at)s FROM live
    WHERE %(complete)s AND confirmed_at < %(started_at)s
      AND NOT EXISTS (SELECT FROM seen WHERE seen.serial = live.serial)
      AND NOT EXISTS (SELECT FROM dropped WHERE dropped.serial = live.serial)
)
"""

_FIND = f"""{_REMOVALS}
SELECT (SELECT count(*) FROM removals),
       ARRAY(SELECT external_id FROM removals WHERE lacked ORDER BY 1 LIMIT %(limit)s),
       ARRAY(SELECT external_id FROM removals WHERE NOT lacked ORDER BY 1 LIMIT %(limit)s)
"""

_FLAG = f"""{_REMOVALS}, verdicts AS (
    SELECT id, observed_at,
           CASE WHEN lacked AND external_id <> ALL(%(checked)s::text[]) THEN %(unchecked)s
                ELSE %(absence)s END AS absence
    FROM removals
)
UPDATE connector_resource r
SET absence = v.absence, observed_at = greatest(r.observed_at, v.observed_at), {FREEZE_CONFIRMED_AT}
FROM verdicts v WHERE r.id = v.id AND r.absence IS DISTINCT FROM v.absence
"""


def note_page(listing: Listing, observed_at: datetime, plan: Plan) -> None:
    """Its key is the listing and the page's number, so no page can be stored twice."""
    listing.pages += 1
    parameters = {
        "listing": listing.id,
        "number": listing.pages,
        "collection": listing.collection_id,
        "observed_at": observed_at,
        "seen": bigints(plan.seen_serials),
        "dropped": bigints(plan.dropped_serials),
    }
    sql(_NOTE_PAGE, parameters)


def find_removals(listing: Listing, complete: bool, id_limit: int) -> Removals:
    """Absence counts only if the listing is `complete`; what it dropped counts in any."""
    return Removals(*_join_by_hashing(_FIND, listing, complete, limit=id_limit)[0])


def flag_removals(
    collection: Collection,
    listing: Listing,
    complete: bool,
    absence: str,
    checked: Sequence[str] = (),
    unchecked: str | None = None,
) -> None:
    """With `unchecked`, lacked resources that are not among `checked` get that flag instead."""
    _join_by_hashing(
        _FLAG,
        listing,
        complete,
        absence=absence,
        checked=texts(checked),
        unchecked=unchecked or absence,
        last_pass_at=collection.last_complete_pass_at,
    )


def forget_listing(listing_id: UUID) -> None:
    sql("DELETE FROM listing_page WHERE listing_id = %(listing)s", {"listing": listing_id})


def _join_by_hashing(statement: str, listing: Listing, complete: bool, **more: Any) -> list[Any]:
    sql("SET LOCAL work_mem = '64MB'")
    parameters = {
        "listing": listing.id,
        "collection": listing.collection_id,
        "started_at": listing.started_at,
        "complete": complete,
    }
    # The planner takes every array for ten items, and a new collection for one row.
    with planning_without("nestloop"):
        result = sql(statement, parameters | more)
        return list(result) if result.returns_rows else []
