"""What a listing has seen, page by page, and what that says of the listing itself."""

from collections.abc import Iterable
from datetime import datetime
from hashlib import blake2b
from typing import Any
from uuid import UUID, uuid4

from pydantic import BaseModel, Field, model_validator

from app.core.database import array_literal, planning_without, sql
from app.mirror.models import Collection
from app.records.record import ShapedRecords


class Walk(BaseModel):
    """The counts of one pass through the upstream's pages. If it is in doubt, a second follows."""

    pages: int = 0
    # A large page is stored in pieces. This counts those that did not end their page.
    pieces: int = 0
    # Set while only some pieces of a page are stored.
    open_page: "OpenPage | None" = None
    arrived: int = 0
    accepted: int = 0
    rejected: int = 0
    # Of the rejected: those without a usable id, and those of a live resource.
    without_id: int = 0
    out_of_date: int = 0
    # Ids that came again: within their page, and in a later one. See `count_repeats`.
    duplicates: int = 0
    repeats_across_pages: int = 0
    # The ids of pushed batches that came twice. Those count once, and are no repeats.
    sent_again: int = 0
    # The totals that its pages stated. They differ if the directory changed meanwhile.
    lowest_total: int | None = None
    highest_total: int | None = None
    # The upstream did not plainly say that its last page was the last.
    end_is_inferred: bool = False
    # False for a checkpoint from an older release, whose counts of arrivals are incomplete.
    counted: bool = True

    def count(
        self, shaped: ShapedRecords, recognised: int = 0, totals: Iterable[int | None] = ()
    ) -> None:
        """Adds what some pages held, and the totals that they stated."""
        rejected = len(shaped.rejections)
        self.arrived += shaped.arrived + recognised
        self.rejected += rejected
        self.without_id += sum(not rejection.external_id for rejection in shaped.rejections)
        self.duplicates += shaped.duplicates
        known = [n for n in (*totals, self.lowest_total, self.highest_total) if n is not None]
        if known and self.counted:
            self.lowest_total, self.highest_total = min(known), max(known)

    @property
    def next_piece(self) -> int:
        """The number, among all its pieces, of the first one of the page to fetch next."""
        return self.pages + (self.open_page.walk if self.open_page else self).pieces + 1

    @property
    def repeats(self) -> int:
        return self.duplicates + self.repeats_across_pages

    @property
    def distinct(self) -> int:
        return self.arrived - self.repeats

    def short_of(self, total: int | None) -> int:
        return max(0, (total or 0) - self.distinct)

    @property
    def is_steady(self) -> bool:
        return not self.repeats and not self.short_of(self.lowest_total)


class OpenPage(BaseModel):
    """The counts from before a page. A run that stops within it takes the whole page again."""

    walk: Walk
    stats: dict[str, Any]
    # How many resources its pieces have added or updated: in all, and before it was last begun.
    written: int = 0
    written_earlier: int = 0


class Tally(BaseModel):
    """The losses of one listing or job, for the guard on mass changes."""

    # Marks the records that it has set aside.
    id: UUID = Field(default_factory=uuid4)
    live_at_start: int
    # How many there were at its start. Each is counted only once the guard needs to know.
    memberships: int | None = None
    not_inactive: int | None = None
    # The losses that have been written, by kind.
    applied: dict[str, int] = Field(default_factory=dict)
    # The kinds that were found to be a mass change: under `warn`, and under `hold`.
    reported: list[str] = Field(default_factory=list)
    held: list[str] = Field(default_factory=list)

    def started_again(self) -> "Tally":
        """For a listing that begins anew, and may find that the upstream has recovered."""
        return self.model_copy(update={"held": []})


class Listing(BaseModel):
    """The pages of a run and its retries, or of a snapshot. Stored with the run or snapshot."""

    id: UUID = Field(default_factory=uuid4)
    collection_id: UUID
    started_at: datetime
    # The guard's percentage is of this, so that a flood of new records cannot hide removals.
    live_at_start: int
    pages: int = 0
    # As in `Walk`. Its rows in `listing_page` are numbered by pages and pieces together.
    pieces: int = 0
    first: Walk = Field(default_factory=Walk)
    # What either walk sees counts as seen.
    second: Walk | None = None
    # Records that it lacked, and that single fetches found.
    found: int = 0
    tally: Tally = Field(
        default_factory=lambda fields: Tally(live_at_start=fields["live_at_start"])
    )

    @model_validator(mode="before")
    @classmethod
    def _as_stored_before_walks(cls, fields: Any) -> Any:
        if "accepted" not in fields:
            return fields
        pages, accepted = fields["pages"], fields["accepted"]
        walk = Walk(pages=pages, arrived=accepted, accepted=accepted, counted=not pages)
        return fields | {"first": walk}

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
            tally=self.tally.started_again(),
        )

    @property
    def walk(self) -> Walk:
        """The walk under way, or the last one."""
        return self.second or self.first


_NOTE_PAGE = """
INSERT INTO listing_page (
    listing_id, number, workspace_id, collection_id, observed_at, seen, dropped, others, likenesses
)
SELECT %(listing)s, %(number)s, workspace_id, id, %(observed_at)s,
       %(seen)s::int8[], %(dropped)b::int8[], %(others)b::int8[], %(likenesses)b::text[]
FROM collection WHERE id = %(collection)s
"""

_FORGET_AFTER = "DELETE FROM listing_page WHERE listing_id = %(listing)s AND number > %(last)s"

_COUNT_REPEATS = """
SELECT count(*) - count(DISTINCT key) FROM (
    SELECT unnest(seen || others) AS key FROM listing_page
    WHERE listing_id = %(listing)s AND number > %(after)s
) keys
"""

_LISTED_SINCE = """
SELECT EXISTS (
    SELECT FROM listing_page
    WHERE collection_id = %(collection)s AND observed_at > %(instant)s
      AND (%(serial)s = ANY(seen) OR %(hash)s = ANY(others))
)
"""


def note_page(
    listing: Listing,
    observed_at: datetime,
    seen_serials: list[int],
    dropped_serials: Iterable[int] = (),
    other_ids: Iterable[str] = (),
    likenesses: Iterable[str] = (),
) -> None:
    """The row's key is the listing and the page's number, so no page can be stored twice."""
    listing.pages += 1
    parameters = {
        "listing": listing.id,
        "number": listing.pages + listing.pieces,
        "collection": listing.collection_id,
        "observed_at": observed_at,
        "seen": array_literal(seen_serials),
        "dropped": list(dropped_serials),
        "others": [_hash_of_id(external_id) for external_id in other_ids],
        "likenesses": list(likenesses),
    }
    sql(_NOTE_PAGE, parameters)


def reopen_page(listing: Listing, page: OpenPage) -> None:
    """Forgets what the stored pieces of the walk's open page saw. It may hold other records now."""
    listing.pieces -= listing.walk.pieces - page.walk.pieces
    sql(_FORGET_AFTER, {"listing": listing.id, "last": listing.pages + listing.pieces})
    page.written_earlier = page.written
    walk = page.walk.model_copy(update={"open_page": page})
    if listing.second:
        listing.second = walk
    else:
        listing.first = walk


def count_repeats(listing: Listing) -> int:
    """How many ids came on more than one page of the walk that has just ended."""
    if listing.walk.pages < 2:
        return 0
    after = listing.pages + listing.pieces - listing.walk.pages - listing.walk.pieces
    return int(query_pages(_COUNT_REPEATS, listing, after=after)[0])


def query_pages(statement: str, listing: Listing, **more: Any) -> list[Any]:
    """Runs a statement over all of a listing's pages, and returns its one row."""
    sql("SET LOCAL work_mem = '64MB'")
    parameters = {
        "listing": listing.id,
        "collection": listing.collection_id,
        "started_at": listing.started_at,
    }
    # The planner assumes ten items in an array and one row in a new collection. The nested loops
    # that it would choose for those take quadratic time.
    with planning_without("nestloop"):
        return list(sql(statement, parameters | more).one())


def listed_since(
    collection: Collection, external_id: str, serial: int | None, instant: datetime
) -> bool:
    """Whether a listing covered the record after `instant`, even if that changed nothing."""
    passes = filter(None, [collection.listed_until, collection.last_complete_pass_at])
    if any(instant < passed for passed in passes):
        return True
    parameters = {"collection": collection.id, "serial": serial, "hash": _hash_of_id(external_id)}
    return bool(sql(_LISTED_SINCE, parameters | {"instant": instant}).scalar())


def forget_listing(listing_id: UUID) -> None:
    sql("DELETE FROM listing_page WHERE listing_id = %(listing)s", {"listing": listing_id})


def _hash_of_id(external_id: str) -> int:
    """Negative, so that it cannot equal a resource's serial."""
    return -1 - (int.from_bytes(blake2b(external_id.encode(), digest_size=8).digest()) >> 1)
