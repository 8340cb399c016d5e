"""One run: list the upstream page by page, store each page, then settle what was missing."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import timedelta
from functools import partial
from typing import Any

from sqlalchemy import select

from app.connectors.models import Connector
from app.connectors.upstream import open_upstream
from app.core.clock import iso, now
from app.core.database import db
from app.core.records import clean_records
from app.core.settings import current_settings
from app.mirror.collections import lock_collection
from app.mirror.listings import forget_listing
from app.mirror.plan import Origin
from app.sync import lifecycle
from app.sync.background import InBackground
from app.sync.captures import capture_page
from app.sync.checkpoint import (
    Checkpoint,
    fresh_checkpoint,
    reason_to_list_everything,
    resumable_checkpoint,
    settings_basis,
)
from app.sync.filters import FilterRules
from app.sync.intake import Intake
from app.sync.lease import Interrupted, Lease, LeaseLost
from app.sync.lots import Lot, fetch_in_lots
from app.sync.models import FULL, INCREMENTAL, Run, SyncConfig
from app.sync.page_cleaning import PageCleaner
from app.sync.pages import fetch_pages
from app.sync.policy import policy_from
from app.sync.queue import lock_config
from app.sync.recognition import Recogniser
from app.sync.report import RunReport
from app.sync.settlement import Settlement
from app.sync.stats import Stats
from app.upstreams.base import PageRequest, RawRecord
from app.upstreams.errors import CursorExpired, IncrementalRefused, PermanentUpstreamError

log = logging.getLogger(__name__)

_MAX_RESTARTS = 2


class Engine:
    """Holds plain values only, so that no transaction stays open while the upstream is awaited."""

    def __init__(self, lease: Lease) -> None:
        self.lease = lease
        lease.begin()
        run = db.session.get_one(Run, lease.run_id)
        connector, config = self._connector_and_config(run)
        policy = policy_from(config, connector.type)
        if run.filter_rules is not None:
            policy.filter_rules = FilterRules.model_validate(run.filter_rules)
        self.resource_type = run.resource_type
        self.origin = partial(Origin, "run", str(run.id))
        self.intake = Intake(connector.id, run.collection_id, policy, dry_run=run.preview)
        self.report = RunReport(run.preview)
        self.upstream = open_upstream(connector, patient=True, wait=self._wait)
        self.checkpoint = self._starting_point(run, connector, config)
        lifecycle.record_event(
            "sync_started", run, strategy=self.checkpoint.strategy, trigger=run.trigger
        )
        self._commit()

    def run(self) -> None:
        with self.upstream:
            self._list_to_the_end()
            self._settle()
        self._succeed()

    def _connector_and_config(self, run: Run) -> tuple[Connector, SyncConfig | None]:
        config = db.session.scalar(select(SyncConfig).filter_by(collection_id=run.collection_id))
        return db.session.get_one(Connector, run.connector_id), config

    def _starting_point(
        self, run: Run, connector: Connector, config: SyncConfig | None
    ) -> Checkpoint:
        fresh = fresh_checkpoint(self.intake.collection(), connector, config)
        if resumed := resumable_checkpoint(run, fresh):
            self.intake.stats = Stats.model_validate(run.stats)
            self.report.rejections = list(run.rejections)
            self.report.note = f"It resumed after page {resumed.listing.pages}."
            return resumed
        if run.strategy == INCREMENTAL and config is not None:
            if reason := reason_to_list_everything(config, fresh, self.upstream):
                self.report.note = f"It listed everything, because {reason}."
            else:
                fresh.modified_since, fresh.sync_token = config.watermark, config.sync_token
        return fresh

    def _list_to_the_end(self) -> None:
        restarts = 0
        while not self.checkpoint.listed:
            try:
                self._list()
            except IncrementalRefused as refusal:
                if self.checkpoint.strategy == FULL:
                    raise
                self.checkpoint.modified_since = self.checkpoint.sync_token = None
                self._start_again(f"It listed everything instead of changes. {refusal.message}")
            except CursorExpired as expiry:
                self._start_again(f"It started the listing again. {expiry.message}")
                if (restarts := restarts + 1) > _MAX_RESTARTS:
                    raise

    def _start_again(self, why: str) -> None:
        self.lease.begin()
        abandoned = self.checkpoint.listing
        forget_listing(abandoned.id)
        self.checkpoint.listing = abandoned.started_again(now())
        self.checkpoint.cursor = None
        self.intake.stats = Stats(added=self.intake.stats.added, updated=self.intake.stats.updated)
        self.report.rejections, self.report.note = [], why
        self._commit()

    def _list(self) -> None:
        policy = self.intake.policy
        request = PageRequest(
            self.resource_type,
            policy.page_size,
            self.checkpoint.cursor,
            self.checkpoint.modified_since,
            self.checkpoint.sync_token,
            policy.filter_rules.in_effect(),
            accepts_texts=self._can_recognise(),
        )
        cleaner = PageCleaner(self.resource_type, policy.payload_capture)
        recogniser = Recogniser(self.checkpoint.listing, self.checkpoint.settings_basis, cleaner)
        pages = fetch_pages(
            self.upstream, request, policy.payload_capture, recogniser.expects_known
        )
        # `maxRecords` may end the listing at any page.
        singly = policy.filter_rules.max_records is not None
        with closing(fetch_in_lots(pages, self.lease.raise_if_over, singly)) as lots:
            for lot in lots:
                self.lease.begin()
                self._store(lot, recogniser)
                self._commit()
                if self.checkpoint.listed:
                    break

    def _can_recognise(self) -> bool:
        """Only where a record that was accepted before needs no more than to count as seen."""
        rules = self.intake.policy.filter_rules
        judged_alone = rules.max_records is None and not rules.member_of_synced_groups
        return judged_alone and self.checkpoint.strategy == FULL and not self.intake.dry_run

    def _store(self, lot: Lot, recogniser: Recogniser) -> None:
        recognised = recogniser.sift(lot)
        checkpoint, last = self.checkpoint, lot.pages[-1].page
        for number, fetched in enumerate(lot.pages, start=checkpoint.listing.pages + 1):
            self.report.note_page(number, fetched)
            if fetched.to_capture:
                secrets = self.upstream.settings.secret_values()
                capture_page(self.lease.run_id, number, fetched.page.records, secrets)
        plan = self.intake.take_page(
            checkpoint.listing,
            self.origin(lot.requested_at),
            lot.cleaned(),
            lot.removed_ids(),
            stamp_unchanged=checkpoint.strategy == INCREMENTAL,
            pages=len(lot.pages),
            recognised=recognised,
        )
        recogniser.remember(lot, plan)
        self.report.note_changes(plan)
        checkpoint.cursor, checkpoint.next_sync_token = last.next_cursor, last.sync_token
        checkpoint.listed = last.next_cursor is None or self.intake.stats.truncated

    def _settle(self) -> None:
        self._require_unchanged_settings()
        listing = self.checkpoint.listing
        removals = Settlement(
            self.intake,
            listing,
            self.origin(listing.started_at),
            complete=self.checkpoint.strategy == FULL and not self.intake.stats.truncated,
            commit=self._commit_and_go_on,
            look_again=self._look_again if self.upstream.can_fetch(self.resource_type) else None,
        ).settle()
        self.report.note_removals(self.intake, self.resource_type, removals)

    def _require_unchanged_settings(self) -> None:
        """A listing made under old rules, or of another upstream, is no ground for removals."""
        self.lease.begin()
        run = db.session.get_one(Run, self.lease.run_id)
        basis = settings_basis(*self._connector_and_config(run))
        if basis != self.checkpoint.settings_basis and not run.preview:
            raise Interrupted

    def _look_again(self, external_ids: Sequence[str]) -> set[str]:
        db.session.commit()
        asked_at = now()
        try:
            with InBackground(self._fetch_each(external_ids), self.lease.raise_if_over) as fetched:
                answers = list(fetched)
        except PermanentUpstreamError as error:
            if error.code != PermanentUpstreamError.code:
                raise
            self.report.note = f"Missing records could not be checked singly. {error.message}"
            answers = []
        self.lease.begin()
        cleaned = clean_records(answers, self.resource_type)
        return self.intake.take_found(
            self.checkpoint.listing, self.origin(asked_at), cleaned, external_ids
        )

    def _fetch_each(self, external_ids: Sequence[str]) -> Iterator[RawRecord]:
        for external_id in external_ids:
            self.lease.raise_if_over()
            if (record := self.upstream.fetch(self.resource_type, external_id)) is not None:
                yield record

    def _succeed(self) -> None:
        forget_listing(self.checkpoint.listing.id)
        if not self.intake.dry_run:
            lock_collection(self.intake.collection_id).last_success_at = now()
        config = lock_config(self.intake.collection_id)
        run = lifecycle.locked_run(self.lease.run_id, *self.lease.is_held())
        if run is None:
            raise LeaseLost
        for column, value in self._progress().items():
            setattr(run, column, value)
        if config and not run.preview and not self.intake.stats.truncated:
            self._move_watermark(config, run)
        lifecycle.succeed(run)
        db.session.commit()
        log.info("Synced %s: %s", self.resource_type, self.intake.stats.summary())

    def _move_watermark(self, config: SyncConfig, run: Run) -> None:
        """To the run's start: its end would lose the edits that were made while it ran."""
        config.watermark = self.checkpoint.listing.started_at - current_settings().watermark_overlap
        config.sync_token = self.checkpoint.next_sync_token
        config.watermark_basis = self.checkpoint.basis
        lifecycle.record_event("cursor_updated", run, cursor=iso(config.watermark))

    def _progress(self) -> dict[str, Any]:
        self.intake.stats.duration_ms = self.report.elapsed_ms()
        return self.report.columns() | {
            "stats": self.intake.stats.model_dump(),
            "strategy": self.checkpoint.strategy,
            "start_position": self.checkpoint.start_position,
            "checkpoint": self.checkpoint.model_dump(mode="json"),
        }

    def _commit(self) -> None:
        self.lease.commit(**self._progress())

    def _commit_and_go_on(self) -> None:
        self._commit()
        self.lease.raise_if_over()
        self.lease.begin()

    def _wait(self, seconds: float, rate_limited: bool) -> None:
        """Called by the upstream, in its thread."""
        until = now() + timedelta(seconds=seconds)
        self.lease.rate_limited_until = until if rate_limited else None
        while (left := (until - now()).total_seconds()) > 0:
            self.lease.raise_if_over()
            time.sleep(min(left, 0.2))
        self.lease.rate_limited_until = None
