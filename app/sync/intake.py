"""From cleaned records to the write path, by way of the filter rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from uuid import UUID

from app.core.database import db
from app.core.errors import NotFound
from app.core.records import BadRecord, CleanedRecords, clean_external_id
from app.mirror.listings import Listing, note_page
from app.mirror.models import Collection
from app.mirror.plan import Batch, Origin, Plan, plan_batch
from app.mirror.write import apply
from app.sync.filters import RecordFilter
from app.sync.policy import Policy
from app.sync.stats import Stats


@dataclass
class Intake:
    """Takes records into one collection, in the caller's transaction, and counts them."""

    connector_id: UUID
    collection_id: UUID
    policy: Policy
    stats: Stats = field(default_factory=Stats)
    dry_run: bool = False

    def __post_init__(self) -> None:
        self.filter = RecordFilter(self.policy.filter_rules, self.connector_id)

    def take_events(
        self,
        origin: Origin,
        cleaned: CleanedRecords,
        gone_ids: Sequence[str] = (),
        deleted_ids: Sequence[str] = (),
    ) -> Plan:
        """Outside any listing: what is gone, or fails the filters, goes stale at once."""
        kept, filtered_ids = self.filter.split(cleaned.records)
        batch = Batch(kept, stale_ids=[*filtered_ids, *gone_ids], deleted_ids=deleted_ids)
        plan = self._write(origin, batch)
        self._count_arrivals(cleaned, filtered=len(filtered_ids))
        self.stats.staled += len(plan.staled)
        self.stats.removed += len(plan.deleted)
        return plan

    def take_page(
        self,
        listing: Listing,
        origin: Origin,
        cleaned: CleanedRecords,
        removed_ids: Sequence[str] = (),
        stamp_unchanged: bool = True,
        pages: int = 1,
        recognised: Sequence[int] = (),
    ) -> Plan:
        """What is removed, or fails the filters, waits for `settle` and its guard.

        Sets `stats.truncated` once the listing has offered more than `maxRecords`. `pages` is how
        many of the upstream's pages this one stands for. `recognised` are the serials of further
        resources that it held, and that are known to be unchanged.
        """
        kept, filtered_ids = self.filter.split(cleaned.records)
        limit = self.policy.filter_rules.max_records
        if limit is not None and listing.accepted + len(kept) > limit:
            kept = kept[: max(0, limit - listing.accepted)]
            self.stats.truncated = True
        # It is noted under the number of the last of them.
        listing.pages += pages - 1
        batch = Batch(
            kept,
            stamp_unchanged=stamp_unchanged,
            recognised=recognised,
            probably_new=self._is_first_load(listing),
        )
        plan = self._take_listed(listing, origin, cleaned, batch, filtered_ids, removed_ids)
        self._count_arrivals(cleaned, filtered=len(filtered_ids))
        self.stats.total_upstream_records += len(recognised)
        self.stats.pages_processed += pages
        return plan

    def take_found(
        self, listing: Listing, origin: Origin, cleaned: CleanedRecords, lacked_ids: Sequence[str]
    ) -> set[str]:
        """The upstream's answers for records that the listing lacked. Gives the ids now seen."""
        # Some upstreams answer to an alias, or an id in another letter case, with another record.
        cleaned.records = [record for record in cleaned.records if record.external_id in lacked_ids]
        kept, _ = self.filter.split(cleaned.records)
        self._take_listed(listing, origin, cleaned, Batch(kept), (), ())
        answered = {r.external_id for r in kept} | {r.external_id for r in cleaned.rejections}
        return {external_id for external_id in lacked_ids if external_id in answered}

    def _is_first_load(self, listing: Listing) -> bool:
        """It stops being one as soon as a record comes twice, or another writer adds one."""
        if listing.live_at_start:
            return False
        collection = self.collection()
        return collection.live_count + collection.stale_count == listing.accepted

    def _take_listed(
        self,
        listing: Listing,
        origin: Origin,
        cleaned: CleanedRecords,
        batch: Batch,
        filtered_ids: Sequence[str],
        removed_ids: Sequence[str],
    ) -> Plan:
        rejected = {r.external_id for r in cleaned.rejections if r.external_id is not None}
        removed = _usable_ids(removed_ids)
        if rejected or removed:
            present = {record.external_id for record in cleaned.records}
            rejected -= present
            removed -= present | rejected
        dropped_ids = [*filtered_ids, *removed]
        plan = self._write(
            origin, replace(batch, rejected_ids=[*rejected], dropped_ids=dropped_ids)
        )
        listing.accepted += len(batch.records) + len(batch.recognised)
        note_page(listing, origin.observed_at, plan)
        return plan

    def _write(self, origin: Origin, batch: Batch) -> Plan:
        capacity = self.policy.filter_rules.max_records
        if self.dry_run:
            # What a dry run has added so far takes up room too.
            capacity = capacity and capacity - self.stats.added
            plan = plan_batch(self.collection(), origin, replace(batch, capacity=capacity))
        else:
            plan = apply(self.collection_id, origin, replace(batch, capacity=capacity))
        self.stats.added += len(plan.added)
        self.stats.updated += len(plan.updated)
        self.stats.unchanged += plan.unchanged + len(plan.outdated)
        self.stats.filtered += plan.over_capacity
        return plan

    def collection(self) -> Collection:
        collection = db.session.get(Collection, self.collection_id)
        if collection is None:
            raise NotFound("The connector has been deleted.")
        return collection

    def _count_arrivals(self, cleaned: CleanedRecords, filtered: int) -> None:
        rejected = len(cleaned.rejections)
        self.stats.total_upstream_records += len(cleaned.records) + rejected + cleaned.duplicates
        self.stats.rejected += rejected
        self.stats.duplicates += cleaned.duplicates
        self.stats.filtered += filtered


def _usable_ids(ids: Sequence[str]) -> set[str]:
    usable = set()
    for external_id in ids:
        try:
            usable.add(clean_external_id(external_id))
        except BadRecord:
            continue  # No resource can have such an id, so there is nothing to remove.
    return usable
