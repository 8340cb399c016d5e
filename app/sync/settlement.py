"""The end of a listing, pulled or pushed: the guard, the second look, stale marking, the purge."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from app.accounts import audit
from app.core.clock import now, parse_duration
from app.mirror.collections import lock_collection
from app.mirror.departures import change_flags, purge_some, stale_some_flagged
from app.mirror.listings import Listing, Removals, find_removals, flag_removals
from app.mirror.models import HELD, LEAVING, UNSEEN, Collection
from app.mirror.plan import Origin
from app.sync.intake import Intake

SECOND_LOOK_LIMIT = 200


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
    # Asks the upstream for these records singly, takes in those that it has, and gives their ids.
    look_again: Callable[[Sequence[str]], set[str]] | None = None

    def settle(self) -> Removals:
        """Gives the removals that it marked stale or held; in a dry run, that it would."""
        removals = self._find_removals()
        if removals.count and self._must_hold(removals.count):
            self._hold(removals)
        else:
            removals = self._let_go(removals)
        if not self.intake.dry_run:
            self._purge()
        return removals

    def _find_removals(self) -> Removals:
        removals = find_removals(self.listing, self.complete, SECOND_LOOK_LIMIT)
        self.commit()
        return removals

    def _must_hold(self, count: int) -> bool:
        guard = self.intake.policy.removal_guard
        if guard is None:
            return False
        nothing_accepted = self.complete and not self.listing.accepted
        return nothing_accepted or guard.is_exceeded_by(count, self.listing.live_at_start)

    def _hold(self, removals: Removals) -> None:
        self.intake.stats.held = removals.count
        if self.intake.dry_run:
            return
        collection = lock_collection(self.listing.collection_id)
        flag_removals(collection, self.listing, self.complete, HELD)
        self._note_complete_pass(collection)
        audit.record(
            "removals_held",
            collection.connector_id,
            resourceType=collection.resource_type,
            count=removals.count,
        )
        self.commit()

    def _let_go(self, removals: Removals) -> Removals:
        checked = removals.lacked_ids
        found = self.look_again(checked) if self.look_again and checked else set()
        # A listing that missed one record may have missed others, so the unchecked are spared.
        unchecked = UNSEEN if found else LEAVING
        if self.intake.dry_run:
            return self._foresee(removals, found)
        collection = lock_collection(self.listing.collection_id)
        # Left over from a listing that was cancelled or failed while it was being settled.
        change_flags(collection.id, LEAVING, UNSEEN)
        if removals.count:
            flag_removals(collection, self.listing, self.complete, LEAVING, checked, unchecked)
        self._note_complete_pass(collection)
        self.commit()
        while staled := stale_some_flagged(self.listing.collection_id, LEAVING, self.origin):
            self.intake.stats.staled += staled
            self.commit()
        return removals

    def _foresee(self, removals: Removals, found: set[str]) -> Removals:
        if found:
            gone = [lacked for lacked in removals.lacked_ids if lacked not in found]
            dropped = find_removals(self.listing, False, SECOND_LOOK_LIMIT)
            removals = Removals(len(gone) + dropped.count, gone, removals.dropped_ids)
        self.intake.stats.staled = removals.count
        return removals

    def _note_complete_pass(self, collection: Collection) -> None:
        """Only once all that the pass did not see is flagged, since `syncedAt` derives from it."""
        previous = collection.last_complete_pass_at
        if self.complete and (previous is None or previous < self.listing.started_at):
            collection.last_complete_pass_at = self.listing.started_at
            collection.last_complete_pass_by = self.origin.source_id

    def _purge(self) -> None:
        stale_before = now() - parse_duration(self.intake.policy.stale_retention)
        while purged := purge_some(self.listing.collection_id, stale_before, self.origin):
            self.intake.stats.removed += purged
            self.commit()
        self.commit()
