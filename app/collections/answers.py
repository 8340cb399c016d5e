"""What an upstream answered when it was asked, one by one, for records that its listing lacked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

from app.core.clock import now
from app.upstreams.base import RawRecord
from app.upstreams.errors import CredentialsRefused, UpstreamError


@dataclass
class Answers:
    """An error says nothing about a record, and does not undo the answers before it."""

    # None of them is older than this.
    asked_at: datetime = field(default_factory=now)
    # By the id that was asked for.
    records: dict[str, RawRecord] = field(default_factory=dict)
    gone_ids: list[str] = field(default_factory=list)
    unanswered_ids: list[str] = field(default_factory=list)
    # The upstream refused a single fetch for good, as when it has no such route.
    refusal: UpstreamError | None = None
    # The upstream could not answer for now, or refused the credentials. These fail the run.
    failures: list[UpstreamError] = field(default_factory=list)

    @property
    def asked_ids(self) -> list[str]:
        return [*self.records, *self.gone_ids, *self.unanswered_ids]

    def add(self, later: "Answers", found_ids: Sequence[str]) -> None:
        """Adds a round whose records have been stored. One that the rules left out is gone."""
        self.gone_ids += [*later.gone_ids, *later.records.keys() - found_ids]
        self.unanswered_ids += later.unanswered_ids
        self.refusal = self.refusal or later.refusal
        self.failures += later.failures

    def note(self, external_id: str, record: RawRecord | None) -> None:
        if record is None:
            self.gone_ids.append(external_id)
        else:
            self.records[external_id] = record

    def note_error(self, external_id: str, error: UpstreamError) -> None:
        self.unanswered_ids.append(external_id)
        if error.permanent and not isinstance(error, CredentialsRefused):
            self.refusal = error
        else:
            self.failures.append(error)
