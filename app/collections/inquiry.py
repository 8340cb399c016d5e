"""Finding out which of the resources that a listing lacks are really gone.

One is gone if a single fetch says so. Failing that, the listing is believed only if it cannot
have skipped anything, or if a second listing agrees with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

from app.collections.answers import Answers
from app.collections.intake import Intake
from app.core.clock import now
from app.mirror.write.listings import Listing
from app.mirror.write.plan import Origin
from app.mirror.write.removals import Missing, Verdict, find_missing

# Single fetches go in rounds. Another follows only while the listing has proved right.
_ROUND = 200
_MOST_FETCHES = 1000
# A doubt that nothing can settle must not keep a leaver for ever, so a person gets to decide.
_LONGEST_DOUBT = timedelta(days=1)


@dataclass
class Inquiry:
    """Call `gather`, then `verdict`. It works in several transactions, and may be begun again."""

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

    # What it has gathered.
    missing: Missing = field(init=False)
    answers: Answers = field(init=False, default_factory=Answers)
    found_ids: list[str] = field(init=False, default_factory=list)
    # Whether any of those had not been found by an earlier run.
    found_others: bool = field(init=False, default=False)

    def gather(self) -> None:
        self._find_missing()
        if self._exceeds_guard():
            self._list_again_if_of_use()
        if not (self._exceeds_guard() and self._paging_is_trusted()):
            self._fetch_singly()
            if self._rests_on_the_listing():
                self._list_again_if_of_use()

    def verdict(self) -> Verdict:
        gone, found, walk = self.answers.gone_ids, self.listing.found, self.listing.first
        trusted = self._paging_is_trusted()
        # A run can wait for the next. A file's leavers would have to wait for next month's.
        can_wait = self.list_again is not None or walk.without_id * 2 > walk.arrived
        may_have_come = can_wait and self.unidentified()
        rest_is_gone = trusted and self._rests_on_the_listing() and not may_have_come
        if trusted and not found and self._exceeds_guard():
            hold = rest_is_gone = True
        else:
            # The unchecked count in proportion, or a mass removal would pass a round at a time.
            share = 1 if rest_is_gone else len(gone) / (len(gone) + found or 1)
            hold = self._must_hold(
                self.missing.dropped + len(gone) + int(self._unsettled() * share)
            )
        unanswerable = self.answers.unanswered_ids if self.ask else None
        return Verdict(hold, gone, rest_is_gone, unanswerable, now() - _LONGEST_DOUBT)

    def unlisted(self) -> int:
        """How many the listing lacks although they are known to exist."""
        gone_since = len(set(self.missing.unlisted_ids) & set(self.answers.gone_ids))
        return self.listing.found + self.missing.unlisted - gone_since

    def unmatched(self) -> int:
        """How many records have no id, and look like no missing resource."""
        return max(0, self.listing.first.without_id - self.missing.look_rejected)

    def unidentified(self) -> int:
        """How many of those may yet be a missing resource's, since they are more than usual."""
        usual = self.intake.collection().nobodys_records
        return max(0, self.unmatched() - usual) if self._unsettled() else 0

    def _find_missing(self) -> None:
        self.missing = find_missing(self.listing, self.complete, _MOST_FETCHES)
        self.commit()

    def _list_again_if_of_use(self) -> None:
        is_of_use = self.missing.lacked and not self.listing.second
        if self.list_again and is_of_use and not self._paging_is_trusted():
            self.list_again()
            self._find_missing()

    def _fetch_singly(self) -> None:
        if self.ask is None:
            return
        ids = self.missing.ids_to_check
        for start in range(0, len(ids), _ROUND):
            origin = replace(self.origin, observed_at=now())
            answers = self.ask(ids[start : start + _ROUND])
            self.found_ids = self.intake.take_answers(self.listing, origin, answers)
            self.commit()
            self.answers.add(answers, self.found_ids)
            if self.found_ids or answers.failures or answers.asked_ids == answers.unanswered_ids:
                break
        if self.found_ids:
            self.found_others = not set(self.found_ids) <= set(self.missing.unlisted_ids)
            self._find_missing()

    def _unsettled(self) -> int:
        return max(0, self.missing.lacked - len(self.answers.gone_ids))

    def _rests_on_the_listing(self) -> bool:
        """Whether some are still unconfirmed, and nothing has shown the listing to be wrong."""
        contradicted = self.listing.found or self.missing.unlisted or self.answers.failures
        return self._unsettled() > 0 and not contradicted

    def _paging_is_trusted(self) -> bool:
        first, second = self.listing.first, self.listing.second
        if second is not None:
            broke_off = self.intake.stats.truncated or second.distinct * 2 < first.distinct
            return not second.repeats and not broke_off
        # When a record leaves in mid-listing, the later ones move up, and a page may skip one.
        may_skip = self.list_again is not None and first.pages > 1
        return first.is_steady and not may_skip

    def _exceeds_guard(self) -> bool:
        """Those that an earlier run found by asking are known to be missing from every listing."""
        return self._must_hold(self.missing.dropped + self.missing.lacked - self.missing.unlisted)

    def _must_hold(self, count: int) -> bool:
        guard = self.intake.config_fields.removal_guard
        if guard is None or not count:
            return False
        nothing_accepted = self.complete and not self.listing.first.accepted
        return nothing_accepted or guard.is_exceeded_by(count, self.listing.live_at_start)
