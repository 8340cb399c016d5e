"""One run: list the upstream page by page, store each page, then settle what was missing."""

import logging
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

from sqlalchemy import select

from app.collections.answers import Answers
from app.collections.config_fields import fields_of_config
from app.collections.configs import shaper_for
from app.collections.filters import FilterRules
from app.collections.inquiry import Inquiry
from app.collections.intake import Intake
from app.collections.models import FULL, INCREMENTAL, Run, SyncConfig
from app.collections.settlement import Settlement
from app.collections.stats import Stats
from app.connectors.models import Connector
from app.connectors.upstream import open_upstream
from app.core.clock import now
from app.core.database import db
from app.mirror.collections import lock_collection
from app.mirror.write.listings import Walk, count_repeats, forget_listing
from app.mirror.write.plan import Origin, Plan
from app.runs import lifecycle
from app.runs.captures import capture_page
from app.runs.checkpoint import (
    Checkpoint,
    fresh_checkpoint,
    reason_to_list_everything,
    resumable_checkpoint,
)
from app.runs.fetching.fetcher import LentUpstream
from app.runs.fetching.lots import Lot, fetch_in_lots
from app.runs.fetching.page_cleaning import PageCleaner
from app.runs.fetching.pages import fetch_pages
from app.runs.fetching.recognition import Recogniser
from app.runs.fetching.second_look import ask_singly
from app.runs.lease import Lease
from app.runs.report import RunReport
from app.runs.success import record_success
from app.upstreams.base import PageRequest
from app.upstreams.errors import CursorExpired, IncrementalRefused

log = logging.getLogger(__name__)

_MAX_RESTARTS = 2


class Engine:
    """Holds plain values only, so that no transaction stays open while the upstream is awaited."""

    def __init__(self, lease: Lease) -> None:
        self.lease = lease
        lease.begin()
        run = db.session.get_one(Run, lease.run_id)
        # So that a change of rules, or a webhook, either comes before the listing or knows of it.
        lock_collection(run.collection_id)
        connector = db.session.get_one(Connector, run.connector_id)
        config = db.session.scalar(select(SyncConfig).filter_by(collection_id=run.collection_id))
        config_fields = fields_of_config(config, connector.type)
        if run.filter_rules is not None:
            config_fields.filter_rules = FilterRules.model_validate(run.filter_rules)
        self.resource_type = run.resource_type
        self.origin = partial(Origin, "run", str(run.id))
        self.report = RunReport(run.preview)
        self.upstream = open_upstream(connector, patient=True, wait=self._wait)
        secrets = self.upstream.settings.secret_values()
        shaper = replace(shaper_for(connector, run.resource_type), secrets=secrets)
        self.intake = Intake(
            connector.id, run.collection_id, config_fields, shaper, dry_run=run.preview
        )
        self.lent = LentUpstream(self.upstream)
        self.checkpoint = self._starting_point(run, connector, config)
        lifecycle.record_event(
            "sync_started", run, strategy=self.checkpoint.strategy, trigger=run.trigger
        )
        self._commit()

    def run(self) -> None:
        with self.lent:
            self._list_to_the_end()
            if self._directory_moved():
                self._list_again()
            self._settle()
        record_success(self.lease, self.intake, self.checkpoint, self._progress())
        log.info("Synced %s: %s", self.resource_type, self.intake.stats.summary())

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
                self.checkpoint.listing.second = None
                self._start_again(f"It listed everything instead of changes. {refusal.message}")
            except CursorExpired as expiry:
                self._start_again(f"It started the listing again. {expiry.message}")
                if (restarts := restarts + 1) > _MAX_RESTARTS:
                    raise

    def _start_again(self, why: str) -> None:
        self.lease.begin()
        self.intake.lock()
        listing, stats = self.checkpoint.listing, self.intake.stats
        if listing.second:
            listing.second = Walk()
        else:
            forget_listing(listing.id)
            self.checkpoint.listing = listing.started_again(now())
            self.intake.stats = Stats(added=stats.added, updated=stats.updated)
            self.report.rejections, self.report.note = [], why
        self.checkpoint.cursor = None
        self._commit()

    def _directory_moved(self) -> bool:
        """Its total changed in mid-listing, so some records may have been skipped."""
        listing = self.checkpoint.listing
        is_short = listing.first.is_steady and listing.first.short_of(listing.first.highest_total)
        return bool(is_short) and not listing.second and not self.intake.stats.truncated

    def _list_again(self) -> None:
        self.checkpoint.listing.second = Walk()
        self.checkpoint.cursor, self.checkpoint.listed = None, False
        if self.report.note is None:
            self.report.note = "It listed twice, since paging may have skipped records."
        self._commit()
        self._list_to_the_end()
        self.lease.begin()

    def _list(self) -> None:
        config_fields = self.intake.config_fields
        request = PageRequest(
            self.resource_type,
            config_fields.page_size,
            self.checkpoint.cursor,
            self.checkpoint.modified_since,
            self.checkpoint.sync_token,
            config_fields.filter_rules.in_effect(),
            accepts_texts=self._can_recognise(),
        )
        capture = "none" if self.checkpoint.listing.second else config_fields.payload_capture
        cleaner = PageCleaner(self.intake.shaper, capture)
        recogniser = Recogniser(self.checkpoint.listing, self.checkpoint.settings_basis, cleaner)
        pages = fetch_pages(self.lent, request, cleaner, recogniser.expects_known)
        # `maxRecords` may end the listing at any page.
        singly = config_fields.filter_rules.max_records is not None
        with closing(fetch_in_lots(pages, self.lease.raise_if_over, singly)) as lots:
            for lot in lots:
                self.lease.begin()
                self._store(lot, recogniser)
                self._commit()
                if self.checkpoint.listed:
                    break

    def _can_recognise(self) -> bool:
        """Only where a record that was accepted before needs no more than to count as seen."""
        rules = self.intake.rules
        judged_alone = rules.max_records is None and not rules.member_of_synced_groups
        return judged_alone and self.checkpoint.strategy == FULL and not self.intake.dry_run

    def _store(self, lot: Lot, recogniser: Recogniser) -> None:
        recognised = recogniser.sift(lot)
        checkpoint, last = self.checkpoint, lot.pages[-1].page
        listing, shaped = checkpoint.listing, lot.shaped()
        counted_before = self.intake.stats.model_copy()
        plan, positions = self.intake.take_page(
            listing,
            self.origin(lot.requested_at),
            shaped,
            lot.removed_ids(),
            stamp_unchanged=checkpoint.strategy == INCREMENTAL,
            only_changes=checkpoint.strategy == INCREMENTAL,
            pages=len(lot.pages),
            recognised=recognised,
        )
        recogniser.remember(lot, positions)
        listing.walk.count(shaped, len(recognised), [f.page.total for f in lot.pages])
        if listing.second:
            self._count_only_changes(counted_before)
        else:
            self._report(lot, plan)
        checkpoint.cursor, checkpoint.next_sync_token = last.next_cursor, last.sync_token
        checkpoint.listed = last.next_cursor is None or self.intake.stats.truncated
        if checkpoint.sync_token:
            # A list of changes names a record once for each change.
            listing.walk.duplicates = 0
        elif checkpoint.listed:
            listing.walk.repeats_across_pages = count_repeats(listing)

    def _report(self, lot: Lot, plan: Plan) -> None:
        """After the page is stored: a capture locks the run, and the collection must come first."""
        first = self.checkpoint.listing.pages - len(lot.pages) + 1
        for number, fetched in enumerate(lot.pages, start=first):
            self.report.note_page(number, fetched)
            if fetched.to_capture:
                capture_page(self.lease.run_id, number, fetched.page.records, self.intake.shaper)
        self.report.note_changes(plan)

    def _count_only_changes(self, before: Stats) -> None:
        """Of a second walk. In a dry run, even those have been counted by the first."""
        names = ("truncated",) if self.intake.dry_run else ("truncated", "added", "updated")
        self.intake.stats = before.model_copy(
            update={n: getattr(self.intake.stats, n) for n in names}
        )

    def _settle(self) -> None:
        self.lease.begin()
        listing = self.checkpoint.listing
        stopped_early = self.intake.stats.truncated and not listing.second
        inquiry = Inquiry(
            self.intake,
            listing,
            self.origin(listing.started_at),
            complete=self.checkpoint.strategy == FULL and not stopped_early,
            commit=self._commit_and_go_on,
            ask=self._ask if self.upstream.can_fetch(self.resource_type) else None,
            list_again=self._list_again,
        )
        settlement = Settlement(inquiry)
        removals = settlement.settle()
        self.report.note_removals(self.intake, self.resource_type, removals)
        self.report.warnings = settlement.warnings
        if refusal := inquiry.answers.refusal:
            self.report.note = (
                f"Not every missing record could be checked singly. {refusal.message}"
            )
        if failures := inquiry.answers.failures:
            self._commit()
            raise failures[0]

    def _ask(self, external_ids: Sequence[str]) -> Answers:
        db.session.commit()
        answers = ask_singly(self.lent, self.resource_type, external_ids, self.lease.raise_if_over)
        self.lease.begin()
        return answers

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
            self.lent.raise_if_given_back()
            time.sleep(min(left, 0.2))
        self.lease.rate_limited_until = None
