"""The end of a listing, pulled or pushed: who is really gone, the guard, stale marking, the purge.

A missing resource is gone if a single fetch says so. Failing that, the listing is believed only
if it cannot have skipped anything, or if a second listing agrees with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

from app.accounts import audit
from app.core.clock import now, parse_duration
from app.mirror.departures import change_flags, first_flagged_ids, purge_some, stale_some_flagged
from app.mirror.listings import Listing
from app.mirror.models import LEAVING, UNLISTED, UNSEEN, Collection
from app.mirror.plan import Origin
from app.mirror.removals import Missing, Removals, Verdict, find_missing, flag_missing
from app.sync import doubts
from app.sync.intake import Intake
from app.sync.second_look import Answers
from app.sync.warnings import (
    Code,
    SyncWarning,
    end_warning,
    gravest_first,
    out_of_date_count,
    records_rejected,
    replace_warnings,
)

# Single fetches go in rounds. Another follows only while the listing has proved right.
_ROUND = 200
_MOST_FETCHES = 1000
# A doubt that nothing can settle must not keep a leaver for ever, so a person gets to decide.
_LONGEST_DOUBT = timedelta(days=1)
_JUDGED: tuple[Code, ...] = (
    "nothing_listed",
    "mostly_rejected",
    "incomplete_listing",
    "unidentified_records",
    "unlisted_records",
    "nested_group_filtered",
)


@dataclass
class Settlement:
    """Works in several transactions. If it is interrupted, settling again finishes the job."""

    intake: Intake
    listing: Listing
    origin: Origin
    # Whether the listing held everything, so that absence from it counts.
    complete: bool
    # Ends each transaction: the owner stores its progress in it, and proves that it may write.
    commit: Callable[[], None]
    # What only a run can do: ask for records singly, and walk through the listing once more.
    ask: Callable[[Sequence[str]], Answers] | None = None
    list_again: Callable[[], None] | None = None

    # These are filled in as it goes.
    answers: Answers = field(default_factory=Answers)
    found_ids: list[str] = field(default_factory=list)
    warnings: list[SyncWarning] = field(default_factory=list)

    def settle(self) -> Removals:
        """Gives the removals that it marked stale or held; in a dry run, that it would."""
        missing = at_first = self._find_missing()
        if self._exceeds_guard(missing):
            missing = self._with_second_listing(missing)
        if not (self._exceeds_guard(missing) and self._paging_is_trusted()):
            missing = self._with_single_fetches(missing)
            if self._rests_on_the_listing(missing):
                missing = self._with_second_listing(missing)
        collection = self.intake.lock()
        removals = self._flag(collection, missing)
        any_is_new = not set(self.found_ids) <= set(at_first.unlisted_ids)
        self._warn(collection, missing, removals, any_is_new)
        self.commit()
        if self.intake.dry_run:
            self.intake.stats.staled = removals.leaving
        else:
            self.mark_stale()
            self._purge()
        return removals

    def mark_stale(self) -> None:
        while staled := stale_some_flagged(self.listing.collection_id, LEAVING, self.origin):
            self.intake.stats.staled += staled
            self.commit()

    def _find_missing(self) -> Missing:
        missing = find_missing(self.listing, self.complete, _MOST_FETCHES)
        self.commit()
        return missing

    def _with_second_listing(self, missing: Missing) -> Missing:
        is_of_use = missing.lacked and not self.listing.second and not self._paging_is_trusted()
        if self.list_again is None or not is_of_use:
            return missing
        self.list_again()
        return self._find_missing()

    def _with_single_fetches(self, missing: Missing) -> Missing:
        if self.ask is None or not missing.lacked:
            return missing
        for start in range(0, len(missing.ids_to_check), _ROUND):
            asked_at = now()
            answers = self.ask(missing.ids_to_check[start : start + _ROUND])
            origin = replace(self.origin, observed_at=asked_at)
            found = self.intake.take_answers(self.listing, origin, answers)
            self.commit()
            self.found_ids += found
            # One that the rules leave out is as good as gone.
            self.answers.gone_ids += [*answers.gone_ids, *answers.records.keys() - found]
            self.answers.unanswered_ids += answers.unanswered_ids
            self.answers.refusal = self.answers.refusal or answers.refusal
            self.answers.failures += answers.failures
            if found or answers.failures or answers.asked_ids == answers.unanswered_ids:
                break
        return self._find_missing() if self.found_ids else missing

    def _rests_on_the_listing(self, missing: Missing) -> bool:
        """Whether some are still unconfirmed, and nothing has shown the listing to be wrong."""
        contradicted = self.listing.found or missing.unlisted or self.answers.failures
        return missing.lacked > len(self.answers.gone_ids) and not contradicted

    def _unidentified(self, missing: Missing) -> int:
        """How many records without an id may be those of missing resources."""
        if missing.lacked <= len(self.answers.gone_ids):
            return 0
        unmatched = self.listing.first.without_id - missing.look_rejected
        return max(0, unmatched - self.intake.collection().nobodys_records)

    def _paging_is_trusted(self) -> bool:
        first, second = self.listing.first, self.listing.second
        if second is not None:
            broke_off = self.intake.stats.truncated or second.distinct * 2 < first.distinct
            return not second.repeats and not broke_off
        # When a record leaves in mid-listing, the later ones move up, and a page may skip one.
        may_skip = self.list_again is not None and first.pages > 1
        return first.is_steady and not may_skip

    def _exceeds_guard(self, missing: Missing) -> bool:
        """Those that an earlier run found by asking are known to be missing from every listing."""
        return self._must_hold(missing.dropped + missing.lacked - missing.unlisted)

    def _must_hold(self, count: int) -> bool:
        guard = self.intake.policy.removal_guard
        if guard is None or not count:
            return False
        nothing_accepted = self.complete and not self.listing.first.accepted
        return nothing_accepted or guard.is_exceeded_by(count, self.listing.live_at_start)

    def _verdict(self, missing: Missing) -> Verdict:
        gone, walk = self.answers.gone_ids, self.listing.first
        trusted = self._paging_is_trusted()
        # A run can wait for the next. A file's leavers would have to wait for next month's.
        can_wait = self.list_again is not None or walk.without_id * 2 > walk.arrived
        may_have_come = can_wait and self._unidentified(missing)
        rest_is_gone = trusted and self._rests_on_the_listing(missing) and not may_have_come
        if trusted and not self.listing.found and self._exceeds_guard(missing):
            hold = rest_is_gone = True
        else:
            # The unchecked count in proportion, or a mass removal would pass a round at a time.
            unchecked = missing.lacked - len(gone)
            share = 1 if rest_is_gone else len(gone) / (len(gone) + self.listing.found or 1)
            hold = self._must_hold(missing.dropped + len(gone) + int(unchecked * share))
        unanswerable = self.answers.unanswered_ids if self.ask else None
        return Verdict(hold, gone, rest_is_gone, unanswerable, now() - _LONGEST_DOUBT)

    def _flag(self, collection: Collection, missing: Missing) -> Removals:
        dry_run, removals = self.intake.dry_run, Removals()
        if not dry_run:
            # Left over from a listing that was cancelled or failed while it was being settled.
            change_flags(collection.id, LEAVING, UNSEEN)
        if missing.any:
            verdict = self._verdict(missing)
            removals = flag_missing(collection, self.listing, self.complete, verdict, dry_run)
        self.intake.stats.held = removals.held
        if dry_run:
            return removals
        self._note_complete_pass(collection)
        if removals.newly_rejected:
            end_warning(collection, "records_rejected")
        if removals.held:
            held = {"resourceType": collection.resource_type, "count": removals.held}
            audit.record("removals_held", collection.connector_id, None, **held)
        return removals

    def _note_complete_pass(self, collection: Collection) -> None:
        """Only once all that the pass did not see is flagged, since `syncedAt` derives from it."""
        previous = collection.last_complete_pass_at
        if self.complete and (previous is None or previous < self.listing.started_at):
            collection.last_complete_pass_at = self.listing.started_at
            collection.last_complete_pass_by = self.origin.source_id

    def _warn(
        self, collection: Collection, missing: Missing, removals: Removals, any_is_new: bool
    ) -> None:
        """In the transaction that flags, so that a doubt never goes without its warning."""
        walk, source = self.listing.first, self.origin.source
        stopped = self.intake.stats.truncated and not self.listing.second
        # One bad record in a short list of changes says nothing about the others.
        is_telling = self.complete or walk.rejected > 1
        rejected = (
            doubts.mostly_rejected(walk.rejected, walk.arrived, source) if is_telling else None
        )
        unidentified = self._unidentified(missing)
        causes = [
            rejected or doubts.unidentified_records(unidentified, removals, source),
            self._unlisted(collection, missing, removals, any_is_new),
        ]
        if any(causes) or self.answers.failures:
            # That says why some are unconfirmed.
            removals = replace(removals, unconfirmed=0)
        found = [
            *causes,
            doubts.nothing_listed(collection, walk, source) if self.complete else None,
            doubts.stopped_at_limit(find_missing(self.listing, True, 0).lacked)
            if stopped
            else doubts.incomplete_listing(self.listing, removals, source),
            doubts.nested_group_filtered(collection, self.intake.policy.filter_rules),
        ]
        warnings = [warning for warning in found if warning]
        out_of_date = walk.out_of_date + missing.look_rejected
        if not self.intake.dry_run:
            replace_warnings(collection, _JUDGED, warnings, self.complete or stopped)
            out_of_date = out_of_date_count(collection)
            if self.complete and not unidentified:
                collection.nobodys_records = max(0, walk.without_id - missing.look_rejected)
        if out_of_date:
            warnings.append(records_rejected(collection, out_of_date))
        self.warnings = gravest_first(warnings)

    def _unlisted(
        self, collection: Collection, missing: Missing, removals: Removals, any_is_new: bool
    ) -> SyncWarning | None:
        gone_since = len(set(missing.unlisted_ids) & set(self.answers.gone_ids))
        count = self.listing.found + missing.unlisted - gone_since
        ids = self.found_ids or (first_flagged_ids(collection.id, UNLISTED, 3) if count else [])
        return doubts.unlisted_records(count, ids, removals.unconfirmed, any_is_new)

    def _purge(self) -> None:
        stale_before = now() - parse_duration(self.intake.policy.stale_retention)
        while purged := purge_some(self.listing.collection_id, stale_before, self.origin):
            self.intake.stats.removed += purged
            self.commit()
        self.commit()
