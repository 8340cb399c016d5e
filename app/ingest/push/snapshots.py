"""Full batches that form one listing. An upload is a snapshot of a single job."""

from collections.abc import Sequence
from hashlib import sha256

from sqlalchemy import exists, func, select

from app.collections import doubts
from app.collections.guard.mass_changes import abandon_losses
from app.collections.inquiry import Inquiry
from app.collections.intake import Intake
from app.collections.settlement import Settlement
from app.collections.stats import Stats
from app.collections.warnings import SyncWarning, out_of_date_count, raise_warning, records_rejected
from app.core import json_codec
from app.core.clock import now
from app.core.database import db
from app.ingest.models import UPLOAD, PushJob, SnapshotPart
from app.ingest.push.lots import in_lots
from app.ingest.push.outbox import Items
from app.mirror.collections import lock_collection
from app.mirror.log.batches import Source, end_first_load
from app.mirror.models import Collection
from app.mirror.write.listings import Listing, Walk, count_repeats, forget_listing
from app.mirror.write.plan import Origin

OVER_THE_LIMIT = "Nothing was marked stale for being absent: there were over maxRecords items."


def open_parts(job: PushJob) -> Sequence[SnapshotPart]:
    """The parts of the job's snapshot, one for each resource type. Closing it deletes them."""
    query = select(SnapshotPart).filter_by(connector_id=job.connector_id, name=job.snapshot_name)
    return db.session.scalars(query.order_by(SnapshotPart.started_at.desc())).all()


def extend(job: PushJob, intake: Intake, items: Items) -> None:
    rules = intake.rules.in_effect()
    part = next((p for p in open_parts(job) if p.collection_id == job.collection_id), None)
    if part is None:
        begun = Listing.begin(intake.collection(), job.accepted_at)
        part = SnapshotPart(
            id=begun.id,
            collection_id=job.collection_id,
            connector_id=job.connector_id,
            name=job.snapshot_name,
            listing=begun.model_dump(mode="json"),
            filter_rules=rules,
            started_at=job.accepted_at,
        )
    listing = Listing.model_validate(part.listing)
    for lot in in_lots(items.shaped):
        intake.take_page(listing, origin_of(job), lot)
    job.listed_digest = _digest(job, items)
    _count(listing.first, job, items, part)
    part.listing, part.extended_at = listing.model_dump(mode="json"), now()
    part.truncated = part.truncated or intake.stats.truncated
    part.rules_changed = part.rules_changed or part.filter_rules != rules
    db.session.add(part)


def reason_not_to_settle(job: PushJob, parts: Sequence[SnapshotPart]) -> str | None:
    """Why the snapshot that the job closes proves nothing about what it lacks."""
    if job.kind == UPLOAD:
        return "no row could be read" if job.failed and not job.succeeded else None
    if job.total_items is None:
        return "the final batch has no totalItems"
    batches = (
        select(PushJob.listed_digest, PushJob.total, PushJob.succeeded)
        .filter_by(connector_id=job.connector_id, snapshot_name=job.snapshot_name)
        .where(PushJob.accepted_at >= parts[-1].started_at, PushJob.listed_digest.is_not(None))
        .subquery()
    )
    each_once = (
        select(
            func.max(batches.c.total).label("total"), func.max(batches.c.succeeded).label("good")
        )
        .group_by(batches.c.listed_digest)
        .subquery()
    )
    sums = select(func.sum(each_once.c.total), func.sum(each_once.c.good))
    arrived, good = db.session.execute(sums).one()
    if arrived != job.total_items:
        return (
            f"totalItems is {job.total_items:,}, but {arrived:,} arrived "
            "(a batch that was sent twice counts once)"
        )
    return None if good else "every item of the snapshot failed"


def repeats_a_sound_close(job: PushJob) -> bool:
    """Whether the job only repeats the final batch of a snapshot that was closed without doubt."""
    earlier = select(PushJob).filter_by(
        connector_id=job.connector_id, snapshot_name=job.snapshot_name
    )
    earlier = earlier.where(PushJob.accepted_at < job.accepted_at)
    last = db.session.scalar(earlier.order_by(PushJob.accepted_at.desc()).limit(1))
    if last is None or not last.final or last.warning or last.error:
        return False
    return (last.listed_digest, last.total_items) == (job.listed_digest, job.total_items)


def settle(job: PushJob, part: SnapshotPart, intake: Intake) -> None:
    """In the caller's transaction. Deletes the part, unless marking is left for another step."""
    rules = intake.rules.in_effect()
    part.rules_changed |= not part.judged and part.filter_rules != rules
    if part.rules_changed:
        reason = "the filter rules changed meanwhile"
        note_unsettled(job, reason)
        if decide_losses(job, part, intake, intake.stats):
            leave_unsettled(job, [part], reason)
        return
    if part.truncated:
        job.warning = OVER_THE_LIMIT
        intake.stats.truncated = True
    listing = Listing.model_validate(part.listing)
    origin = Origin(origin_of(job).source, str(job.id), listing.started_at)
    walk = listing.first
    if job.kind != UPLOAD and walk.counted and not part.judged:
        walk.repeats_across_pages = max(0, count_repeats(listing) - walk.sent_again)
    settlement = Settlement(Inquiry(intake, listing, origin), part.judged)
    while not settlement.step():
        # After each batch, so that others get the collection's lock in between.
        if settlement.can_pause:
            part.judged = settlement.is_judged
            break
    else:
        discard([part])
    add_warnings(job, settlement.warnings)


def decide_losses(job: PushJob, part: SnapshotPart, intake: Intake, stats: Stats) -> bool:
    """For a part that is not settled: what its records say counts, though absence does not.

    Does one batch, and returns whether it is done.
    """
    collection, own = intake.lock(), Stats()
    if not part.judged:
        add_warnings(job, intake.guard.decide(collection, Listing(**part.listing).tally, own))
        stats.held_changes += own.held_changes
        part.judged = True
        return False
    return not intake.guard.write_some(collection, stats)


def note_unsettled(job: PushJob, reason: str) -> None:
    job.warning = f"Nothing was marked stale: {reason}."


def leave_unsettled(job: PushJob, parts: Sequence[SnapshotPart], reason: str) -> None:
    """The caller has locked their collections."""
    for part in parts:
        add_warnings(job, warn_of_unsettled(part, reason, origin_of(job).source))
    discard(parts)


def warn_of_unsettled(part: SnapshotPart, reason: str, source: str) -> list[SyncWarning]:
    collection = lock_collection(part.collection_id)
    # Or a source that never closes a snapshot would add its records unannounced for ever.
    end_first_load(collection, Source(source))
    found = doubts_of_unsettled(collection, Listing(**part.listing), reason, source)
    raise_warning(collection, found[0], complete=True)
    return found


def doubts_of_unsettled(
    collection: Collection, listing: Listing, reason: str, source: str
) -> list[SyncWarning]:
    walk = listing.first
    rejected = doubts.mostly_rejected(walk.rejected, walk.arrived, source)
    found = [rejected or doubts.unusable_listing(reason, source)]
    if walk.out_of_date:
        # A dry run has flagged none.
        found.append(
            records_rejected(collection, out_of_date_count(collection) or walk.out_of_date)
        )
    return found


def add_warnings(job: PushJob, warnings: Sequence[SyncWarning]) -> None:
    new = [warning.as_json() for warning in warnings]
    job.warnings = [*job.warnings, *(warning for warning in new if warning not in job.warnings)]


def discard(parts: Sequence[SnapshotPart]) -> None:
    for part in parts:
        forget_listing(part.id)
        abandon_losses(part.connector_id, part.collection_id)
        db.session.delete(part)


def origin_of(job: PushJob) -> Origin:
    return Origin("upload" if job.kind == UPLOAD else "push", str(job.id), job.accepted_at)


def count_arrivals(walk: Walk, items: Items) -> None:
    walk.arrived += items.count
    walk.rejected += len(items.errors)
    walk.without_id += sum(not error["externalId"] for error in items.errors)


def _count(walk: Walk, job: PushJob, items: Items, part: SnapshotPart) -> None:
    if job.kind != UPLOAD and _was_sent_before(job, part):
        named = sum(bool(error["externalId"]) for error in items.errors)
        walk.sent_again += len(items.shaped.records) + named
        return
    count_arrivals(walk, items)
    # A file is whole, whatever it repeats. A source that repeats an id has probably skipped one.
    walk.duplicates += 0 if job.kind == UPLOAD else items.shaped.duplicates


def _was_sent_before(job: PushJob, part: SnapshotPart) -> bool:
    same = exists().where(
        PushJob.connector_id == job.connector_id,
        PushJob.accepted_at >= part.started_at,
        PushJob.accepted_at < job.accepted_at,
        PushJob.snapshot_name == job.snapshot_name,
        PushJob.listed_digest == job.listed_digest,
    )
    return bool(db.session.scalar(select(same)))


def _digest(job: PushJob, items: Items) -> bytes:
    """By ids alone: a batch that is built again for a retry may differ in its values."""
    ids = [record.external_id for record in items.shaped.records]
    ids += [error["externalId"] for error in items.errors if error["externalId"]]
    return sha256(json_codec.dumps([job.resource_type, sorted(ids) or job.id])).digest()
