"""From shaped records to the write path, by way of the filter rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from uuid import UUID

from app.collections.answers import Answers
from app.collections.config_fields import ConfigFields, fields_of_config
from app.collections.configs import find_config, settings_basis
from app.collections.filters import RecordFilter
from app.collections.stats import Stats
from app.collections.warnings import end_warning
from app.connectors.models import Connector
from app.core.database import db
from app.core.errors import NotFound
from app.mirror.collections import lock_collection, pin_collections
from app.mirror.models import Collection
from app.mirror.write.apply import apply
from app.mirror.write.left_out_groups import note_left_out
from app.mirror.write.listings import Listing, note_page
from app.mirror.write.plan import Batch, Origin, Plan, plan_batch
from app.mirror.write.removals import ids_by_likeness
from app.mirror.write.resource_rows import ResourceRows
from app.records.record import GROUP, Record, ShapedRecords, usable_id
from app.records.shaper import Shaper


@dataclass
class Intake:
    """Takes records into one collection, in the caller's transaction, and counts them."""

    connector_id: UUID
    collection_id: UUID
    config_fields: ConfigFields
    shaper: Shaper
    stats: Stats = field(default_factory=Stats)
    dry_run: bool = False

    def __post_init__(self) -> None:
        self.filter = RecordFilter(self.config_fields.filter_rules, self.connector_id)

    @classmethod
    def of(cls, connector: Connector, collection: Collection) -> "Intake":
        """Under the collection's current config, so lock the collection first."""
        config = find_config(connector.id, collection.resource_type)
        shaper = Shaper(collection.resource_type, settings_basis(connector, config))
        return cls(connector.id, collection.id, fields_of_config(config, connector.type), shaper)

    def lock(self) -> Collection:
        """For drawing conclusions, which a listing made under old rules is no ground for."""
        if self.dry_run:
            pin_collections(Collection.id == self.collection_id)
            return self.collection()
        return lock_collection(self.collection_id)

    def take_events(
        self,
        origin: Origin,
        shaped: ShapedRecords,
        gone_ids: Sequence[str] = (),
        deleted_ids: Sequence[str] = (),
    ) -> Plan:
        """Outside any listing: what is gone, or fails the filters, goes stale at once."""
        kept, filtered_ids = self._split(shaped)
        batch = Batch(
            kept,
            rejected_ids=self._only_rejected(shaped, by_likeness=True),
            stale_ids=[*filtered_ids, *gone_ids],
            deleted_ids=deleted_ids,
        )
        plan = self._write(origin, batch)
        self._count_arrivals(shaped, filtered=len(filtered_ids))
        self.stats.staled += len(plan.staled)
        self.stats.removed += len(plan.deleted)
        return plan

    def take_page(
        self,
        listing: Listing,
        origin: Origin,
        shaped: ShapedRecords,
        removed_ids: Sequence[str] = (),
        stamp_unchanged: bool = True,
        only_changes: bool = False,
        pages: int = 1,
        recognised: Sequence[int] = (),
    ) -> Plan:
        """What is removed, or fails the filters, waits for `settle` and its guard.

        Sets `stats.truncated` once the listing has offered more than `maxRecords`. `pages` is how
        many of the upstream's pages this one stands for. `recognised` are the serials of further
        resources that it held, and that are known to be unchanged.
        """
        walk = listing.walk
        kept, filtered_ids = self._split(shaped)
        limit = self.config_fields.filter_rules.max_records
        if limit is not None and walk.accepted + len(kept) > limit:
            kept = kept[: max(0, limit - walk.accepted)]
            self.stats.truncated = True
        # A complete listing looks for likenesses at its end, among those that it lacks.
        rejected_ids = self._only_rejected(shaped, by_likeness=only_changes)
        # No resource can have an unusable id, so there is nothing to remove for one.
        removed = set(filter(None, map(usable_id, removed_ids)))
        if removed:
            removed -= {*rejected_ids, *(record.external_id for record in shaped.records)}
        batch = Batch(
            kept,
            rejected_ids=rejected_ids,
            dropped_ids=[*filtered_ids, *removed],
            stamp_unchanged=stamp_unchanged,
            stamp_dropped=only_changes,
            recognised=recognised,
            probably_new=self._is_first_load(listing),
        )
        plan = self._write(origin, batch)
        # It is noted under the number of the last of them.
        listing.pages += pages - 1
        others = [*filtered_ids, *plan.unstored]
        note_page(listing, origin.observed_at, plan, others, _likenesses(shaped))
        walk.pages += pages
        walk.accepted += len(kept) + len(recognised)
        walk.out_of_date += len(plan.rejected)
        self._count_arrivals(shaped, filtered=len(filtered_ids))
        self.stats.total_upstream_records += len(recognised)
        self.stats.pages_processed += pages
        return plan

    def take_answers(self, listing: Listing, origin: Origin, answers: Answers) -> list[str]:
        """For records that the listing lacked. Gives the ids of those that are seen after all."""
        collection = self.lock()
        shaped = self.shaper.shape(answers.records.values())
        kept, filtered_ids = self._split(shaped)
        found = sorted(answers.records.keys() - set(filtered_ids))
        unusable = set(found) - {record.external_id for record in kept}
        plan = self._write(origin, Batch(kept, rejected_ids=sorted(unusable)))
        note_page(listing, origin.observed_at, plan, (), ())
        listing.found += len(found)
        if not self.dry_run:
            ResourceRows(collection, origin).note_checked(answers.asked_ids, found)
        return found

    def _split(self, shaped: ShapedRecords) -> tuple[list[Record], list[str]]:
        kept, filtered_ids = self.filter.split(shaped.records)
        if filtered_ids and not self.dry_run and self.collection().resource_type == GROUP:
            note_left_out(self.collection(), filtered_ids)
        return kept, filtered_ids

    def _only_rejected(self, shaped: ShapedRecords, by_likeness: bool) -> list[str]:
        """The ids that came in no sound record."""
        ids = {rejection.external_id for rejection in shaped.rejections if rejection.external_id}
        if by_likeness and (likenesses := _likenesses(shaped)):
            ids.update(ids_by_likeness(self.collection_id, likenesses))
        return sorted(ids - {record.external_id for record in shaped.records}) if ids else []

    def _is_first_load(self, listing: Listing) -> bool:
        """It stops being one as soon as a record comes twice, or another writer adds one."""
        if listing.live_at_start:
            return False
        collection = self.collection()
        return collection.live_count + collection.stale_count == listing.walk.accepted

    def _write(self, origin: Origin, batch: Batch) -> Plan:
        capacity = self.config_fields.filter_rules.max_records
        if self.dry_run:
            # What a dry run has added so far takes up room too.
            capacity = capacity and capacity - self.stats.added
            plan = plan_batch(self.collection(), origin, replace(batch, capacity=capacity))
            plan.unstored += {record.external_id for record in plan.added}
        else:
            plan = apply(self.collection_id, origin, replace(batch, capacity=capacity))
            if plan.newly_rejected:
                # It may have been dismissed, and now has something new to report.
                end_warning(self.collection(), "records_rejected")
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

    def _count_arrivals(self, shaped: ShapedRecords, filtered: int) -> None:
        rejected = len(shaped.rejections)
        self.stats.total_upstream_records += len(shaped.records) + rejected + shaped.duplicates
        self.stats.rejected += rejected
        self.stats.duplicates += shaped.duplicates
        self.stats.filtered += filtered


def _likenesses(shaped: ShapedRecords) -> list[str]:
    return [rejection.likeness for rejection in shaped.rejections if rejection.likeness]
