"""The last transaction of a run that succeeded, which may advance freshness and the watermark."""

from functools import partial
from typing import Any

from app.collections.configs import lock_config
from app.collections.freshness import note_success
from app.collections.intake import Intake
from app.collections.models import FULL, INCREMENTAL, Run, SyncConfig
from app.collections.warnings import confirms_nothing
from app.core.clock import iso, now
from app.core.database import after_commit, db
from app.core.settings import current_settings
from app.mirror.read import cache
from app.mirror.write.listings import forget_listing
from app.runs import lifecycle
from app.runs.checkpoint import Checkpoint
from app.runs.lease import Lease, LeaseLost


def record_success(
    lease: Lease, intake: Intake, checkpoint: Checkpoint, run_columns: dict[str, Any]
) -> None:
    collection = intake.lock()
    config = lock_config(collection.id)
    forget_listing(checkpoint.listing.id)
    run = lifecycle.locked_run(lease.run_id, *lease.is_held())
    if run is None:
        raise LeaseLost
    for column, value in run_columns.items():
        setattr(run, column, value)
    if run.strategy == FULL and not run.preview:
        collection.listed_until = now()
        after_commit(partial(cache.forget_fetched, run.connector_id, run.resource_type))
    codes = [warning["code"] for warning in run.warnings]
    if not run.preview and not confirms_nothing(collection, codes):
        note_success(collection, now())
        # Changes that an incremental run may have skipped are asked for again by the next.
        may_have_skipped = run.strategy == INCREMENTAL and "incomplete_listing" in codes
        if config and not intake.stats.truncated and not may_have_skipped:
            _move_watermark(config, checkpoint, run)
    lifecycle.succeed(run)
    db.session.commit()


def _move_watermark(config: SyncConfig, checkpoint: Checkpoint, run: Run) -> None:
    """To the run's start, since its end would skip the edits that were made while it ran."""
    config.watermark = checkpoint.listing.started_at - current_settings().watermark_overlap
    config.sync_token = checkpoint.next_sync_token
    config.watermark_basis = checkpoint.basis
    lifecycle.record_event("cursor_updated", run, cursor=iso(config.watermark))
