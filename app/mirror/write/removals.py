"""Finds the live resources that a listing lacks or reports as gone, and flags each one."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

from sqlalchemy import select

from app.core.database import db, sql
from app.mirror.models import (
    CHANGING,
    FLAG,
    HELD,
    LEAVING,
    REJECTED,
    UNLISTED,
    UNSEEN,
    Collection,
    Resource,
)
from app.mirror.write.departures import BATCH
from app.mirror.write.listings import Listing, query_pages
from app.mirror.write.resource_rows import FREEZE_CONFIRMED_AT

_SAMPLES = 10


@dataclass(frozen=True)
class Missing:
    # Reported as removed, or filtered out.
    dropped: int
    # Not in the listing; and how many of those an earlier run found by a single fetch.
    lacked: int
    unlisted: int
    # Not listed by id, but a rejected record without an id has their email or name.
    look_rejected: int
    # The lacked to fetch singly, least recently checked first; and those of them flagged UNLISTED.
    ids_to_check: list[str]
    unlisted_ids: list[str]

    @property
    def any(self) -> bool:
        return bool(self.dropped or self.lacked or self.look_rejected)


@dataclass(frozen=True)
class Verdict:
    """What to do with the resources that the listing lacked. The dropped are gone in any case."""

    # Whether those that are gone wait for a person.
    hold: bool
    gone_ids: Sequence[str]
    # Whether the others are gone too, apart from the unlisted.
    rest_is_gone: bool
    # No single fetch can check these (None: any). They are held once their last confirmation is
    # older than `hold_before`.
    unanswerable_ids: Sequence[str] | None
    hold_before: datetime


@dataclass(frozen=True)
class Removals:
    """How many resources a verdict gave each flag, with a few ids as examples."""

    leaving: int = 0
    held: int = 0
    # They stay live, since nothing shows them to be gone.
    unconfirmed: int = 0
    newly_unconfirmed: int = 0
    newly_rejected: int = 0
    leaving_ids: Sequence[str] = ()
    held_ids: Sequence[str] = ()


# A resource that one page dropped and a later page held is not dropped. Whatever another writer
# has confirmed since the evidence against it counts as seen. Only a complete pass replaces a hold.
_MISSING = f"""
WITH pages AS NOT MATERIALIZED (
    SELECT * FROM listing_page WHERE listing_id = %(listing)s
), seen AS NOT MATERIALIZED (
    SELECT unnest(seen) AS serial, number FROM pages
), dropped AS (
    SELECT serial, max(observed_at) AS observed_at
    FROM (SELECT unnest(dropped) AS serial, number, observed_at FROM pages) d
    WHERE NOT EXISTS (SELECT FROM seen s WHERE s.serial = d.serial AND s.number > d.number)
    GROUP BY serial
), live AS NOT MATERIALIZED (
    SELECT id, external_id, serial, absence, confirmed_at, checked_at, email, display_name
    FROM connector_resource
    WHERE collection_id = %(collection)s AND stale_since IS NULL
      AND (%(complete)s OR absence IS DISTINCT FROM '{HELD}')
), missing AS (
    SELECT live.*, 'dropped' AS how, d.observed_at
    FROM live JOIN dropped d USING (serial)
    WHERE confirmed_at <= d.observed_at AND EXISTS (SELECT FROM dropped)
    UNION ALL
    SELECT live.*,
           CASE WHEN email IN (SELECT unnest(likenesses) FROM pages)
                  OR display_name IN (SELECT unnest(likenesses) FROM pages)
                THEN 'rejected' ELSE 'lacked' END,
           %(started_at)s
    FROM live
    WHERE %(complete)s AND confirmed_at < %(started_at)s
      AND NOT EXISTS (SELECT FROM seen WHERE seen.serial = live.serial)
      AND NOT EXISTS (SELECT FROM dropped WHERE dropped.serial = live.serial)
)
"""

# Ties are ordered by a hash, so that a few single fetches are a fair sample of many.
_FIND = f"""{_MISSING}, to_check AS (
    SELECT external_id, absence FROM missing WHERE how = 'lacked'
    ORDER BY checked_at NULLS FIRST, hashtext(external_id) LIMIT %(limit)s
)
SELECT count(*) FILTER (WHERE how = 'dropped'),
       count(*) FILTER (WHERE how = 'lacked'),
       count(*) FILTER (WHERE how = 'lacked' AND absence = '{UNLISTED}'),
       count(*) FILTER (WHERE how = 'rejected'),
       ARRAY(SELECT external_id FROM to_check),
       ARRAY(SELECT external_id FROM to_check WHERE absence = '{UNLISTED}')
FROM missing
"""

_JUDGE = f"""{_MISSING}, verdicts AS (
    SELECT id, external_id, observed_at, absence AS old_flag, how, CASE
        WHEN how = 'rejected' THEN '{REJECTED}'
        WHEN how = 'dropped' OR external_id = ANY(%(gone_ids)b::text[]) THEN %(gone)s
        WHEN %(rest_is_gone)s AND absence IS DISTINCT FROM '{UNLISTED}' THEN %(gone)s
        WHEN absence IS NOT NULL AND confirmed_at < %(hold_before)s
         AND (%(none_answerable)s OR external_id = ANY(%(unanswerable)b::text[])) THEN '{HELD}'
        ELSE coalesce(nullif(absence, '{CHANGING}'), '{UNSEEN}')
    END AS flag
    FROM missing
), steps AS (
    INSERT INTO guard_step (
        resource_ids, flags, observed_at, action, workspace_id, connector_id, collection_id
    )
    SELECT array_agg(id), array_agg(flag), array_agg(observed_at), '{FLAG}',
           %(workspace)s, %(connector)s, %(collection)s
    FROM (
        SELECT *, (row_number() OVER (ORDER BY flag <> '{REJECTED}', id) - 1) / {BATCH} AS batch
        FROM verdicts WHERE %(write)s AND old_flag IS DISTINCT FROM flag
    ) numbered
    GROUP BY batch ORDER BY batch
)
SELECT count(*) FILTER (WHERE flag = '{LEAVING}'),
       count(*) FILTER (WHERE flag = '{HELD}'),
       count(*) FILTER (WHERE how = 'lacked' AND flag IN ('{UNSEEN}', '{REJECTED}')),
       count(*) FILTER (WHERE flag = '{UNSEEN}' AND old_flag IS NULL),
       count(*) FILTER (WHERE flag = '{REJECTED}' AND old_flag IS DISTINCT FROM flag),
       ARRAY(SELECT external_id FROM verdicts WHERE flag = '{LEAVING}' ORDER BY 1 LIMIT {_SAMPLES}),
       ARRAY(SELECT external_id FROM verdicts WHERE flag = '{HELD}' ORDER BY 1 LIMIT {_SAMPLES})
FROM verdicts
"""

# A resource that has been confirmed or has left since the verdict stays as it is.
_WRITE_FLAGS = f"""
UPDATE connector_resource r
SET absence = v.flag, observed_at = greatest(r.observed_at, v.observed_at), {FREEZE_CONFIRMED_AT}
FROM guard_step s, unnest(s.resource_ids, s.flags, s.observed_at) v(id, flag, observed_at)
WHERE s.id = %(step)s AND r.id = v.id AND r.stale_since IS NULL AND r.confirmed_at <= v.observed_at
"""


def find_missing(listing: Listing, complete: bool, id_limit: int) -> Missing:
    """Absence counts only if the listing is `complete`; what it dropped counts in any."""
    return Missing(*query_pages(_FIND, listing, complete=complete, limit=id_limit))


def flag_missing(
    collection: Collection, listing: Listing, complete: bool, verdict: Verdict, dry_run: bool
) -> Removals:
    """Only leaves the `GuardStep`s that write the flags."""
    counted = query_pages(
        _JUDGE,
        listing,
        complete=complete,
        write=not dry_run,
        gone=HELD if verdict.hold else LEAVING,
        gone_ids=list(verdict.gone_ids),
        rest_is_gone=verdict.rest_is_gone,
        none_answerable=verdict.unanswerable_ids is None,
        unanswerable=list(verdict.unanswerable_ids or ()),
        hold_before=verdict.hold_before,
        workspace=collection.workspace_id,
        connector=collection.connector_id,
    )
    return Removals(*counted)


def write_flags(collection: Collection, step_id: int) -> None:
    sql(_WRITE_FLAGS, {"step": step_id, "last_pass_at": collection.last_complete_pass_at})


def ids_by_likeness(collection_id: UUID, likenesses: Sequence[str]) -> Sequence[str]:
    """The ids of live resources with one of these as their email or name. Scans the collection."""
    is_alike = Resource.email.in_(likenesses) | Resource.display_name.in_(likenesses)
    query = select(Resource.external_id).filter_by(collection_id=collection_id, stale_since=None)
    return db.session.scalars(query.where(is_alike)).all()
