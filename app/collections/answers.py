"""What an upstream answered when it was asked, one by one, for records that its listing lacked."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from app.upstreams.base import RawRecord
from app.upstreams.errors import CredentialsRefused, UpstreamError


@dataclass
class Answers:
    """An answer stands, whatever the next one is. An error is no answer."""

    # By the id that was asked for.
    records: dict[str, RawRecord] = field(default_factory=dict)
    gone_ids: list[str] = field(default_factory=list)
    unanswered_ids: list[str] = field(default_factory=list)
    # The upstream will not give some record singly, as when it has no such route.
    refusal: UpstreamError | None = None
    # It could not answer for now, or refused the credentials. These fail the run.
    failures: list[UpstreamError] = field(default_factory=list)

    @property
    def asked_ids(self) -> list[str]:
        return [*self.records, *self.gone_ids, *self.unanswered_ids]

    def add(self, later: "Answers", found_ids: Sequence[str]) -> None:
        """Its records have been stored. One that the rules left out is as good as gone."""
        self.gone_ids += [*later.gone_ids, *later.records.keys() - found_ids]
        self.unanswered_ids += later.unanswered_ids
        self.refusal = self.refusal or later.refusal
        self.failures += later.failures

    def note_error(self, external_id: str, error: UpstreamError) -> None:
        self.unanswered_ids.append(external_id)
        if error.permanent and not isinstance(error, CredentialsRefused):
            self.refusal = error
        else:
            self.failures.append(error)
