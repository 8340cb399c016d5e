"""Decides the losses that a listing set aside and will not come back to.

Its run was cancelled or lost its worker, or its snapshot was never closed. Without this, a single
deactivation among them would wait for the next listing. It also takes the guard's steps that such
a listing, or a person's request, has left.
"""

from datetime import timedelta
from functools import partial
from uuid import UUID

from sqlalchemy import ColumnElement, Text, cast, exists, literal, select

from app.collections.guard import holds
from app.collections.guard.mass_changes import ABANDONED_JOB
from app.collections.intake import Intake
from app.collections.models import QUEUED, RUNNING, ReshapeTask, Run
from app.connectors.models import Connector
from app.connectors.slices import SLICE_SECONDS, Slice, wake_connectors, work_one_slice
from app.core.clock import now
from app.core.database import db
from app.core.lock_waits import without_blocking
from app.ingest.models import PushJob, SnapshotPart
from app.mirror.collections import lock_collection
from app.mirror.models import DECIDED, DECISIONS, WAITING, Collection, GuardStep, HeldChange
from app.mirror.write.listings import Listing, Tally
from app.runs.checkpoint import Checkpoint
from app.runs.queue import locked_queued_run

_SNAPSHOT_PATIENCE = timedelta(minutes=5)
_TALLY_OF_PART = SnapshotPart.listing["tally"]["id"].astext


def wake_for_abandoned() -> None:
    abandoned = select(HeldChange.collection_id).where(*_is_abandoned())
    wake_connectors(ABANDONED_JOB, Collection, Collection.id.in_(abandoned))
    wake_connectors(ABANDONED_JOB, GuardStep, _is_left_behind())


def decide_abandoned(connector_id: str) -> None:
    work_one_slice(ABANDONED_JOB, UUID(connector_id), _decide_some, SLICE_SECONDS)


def _decide_some(connector_id: UUID, time_slice: Slice) -> bool:
    left = select(GuardStep.collection_id).filter_by(connector_id=connector_id)
    while collection_id := db.session.scalar(left.where(_is_left_behind()).limit(1)):
        without_blocking(partial(holds.take_step, collection_id))
        if time_slice.is_over():
            return True
    own = select(Collection.id).filter_by(connector_id=connector_id)
    query = select(HeldChange.collection_id, HeldChange.tally_id, HeldChange.state)
    query = query.where(HeldChange.collection_id.in_(own), *_is_abandoned()).limit(1)
    while found := db.session.execute(query).first():
        collection = lock_collection(found.collection_id)
        intake = Intake.of(db.session.get_one(Connector, connector_id), collection)
        if found.state == WAITING:
            _decide(intake, collection, found.tally_id)
        else:
            intake.guard.write_some(collection, intake.stats)
        db.session.commit()
        if time_slice.is_over():
            return True
    return False


def _decide(intake: Intake, collection: Collection, tally_id: UUID) -> None:
    """A retry or a late batch may go on with the listing, so its tally learns what was applied."""
    retry = locked_queued_run(collection.id)
    # Its listing may have been taken up again while the locks were awaited.
    if db.session.scalar(select(_goes_on(literal(str(tally_id))))):
        return
    of_part = select(SnapshotPart).where(str(tally_id) == _TALLY_OF_PART)
    part = db.session.scalar(of_part.execution_options(populate_existing=True))
    checkpoint = Checkpoint(**retry.checkpoint) if retry and retry.checkpoint else None
    if part:
        listing = Listing(**part.listing)
        intake.guard.decide(collection, listing.tally, intake.stats)
        part.listing = listing.model_dump(mode="json")
    elif retry and checkpoint and checkpoint.listing.tally.id == tally_id:
        intake.guard.decide(collection, checkpoint.listing.tally, intake.stats)
        retry.checkpoint = checkpoint.model_dump(mode="json")
    else:
        tally = Tally(id=tally_id, live_at_start=collection.live_count)
        intake.guard.decide(collection, tally, intake.stats)


def _is_abandoned() -> list[ColumnElement[bool]]:
    return [
        HeldChange.state.in_((WAITING, DECIDED)),
        ~_goes_on(cast(HeldChange.tally_id, Text)),
        # A reshape task shapes all of its collection's rows again, and judges its own.
        HeldChange.collection_id.not_in(select(ReshapeTask.collection_id)),
        # Its verdict may be on the way.
        HeldChange.collection_id.not_in(select(GuardStep.collection_id)),
    ]


def _is_left_behind() -> ColumnElement[bool]:
    """A run or a job takes its own steps, and counts what they write."""
    running = select(Run.collection_id).filter_by(status=RUNNING, preview=False)
    closing = select(SnapshotPart.collection_id).filter_by(judged=True)
    return GuardStep.action.in_(DECISIONS) | GuardStep.collection_id.not_in(running.union(closing))


def _goes_on(tally_id: ColumnElement[str]) -> ColumnElement[bool]:
    # A retry may be minutes away, so only a run that was handed back counts as going on.
    goes_on = (Run.status == RUNNING) | ((Run.status == QUEUED) & (Run.trigger != "retry"))
    of_runs = select(Run.checkpoint["listing"]["tally"]["id"].astext).where(goes_on)
    more_is_waiting = exists().where(
        PushJob.connector_id == SnapshotPart.connector_id,
        PushJob.snapshot_name == SnapshotPart.name,
        PushJob.ended_at.is_(None),
    )
    of_snapshots = select(_TALLY_OF_PART).where(
        (SnapshotPart.extended_at > now() - _SNAPSHOT_PATIENCE) | more_is_waiting
    )
    return tally_id.in_(of_runs.union_all(of_snapshots)).is_(True)
