"""Asking the upstream, one by one, for records that its listing lacked."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from app.runs.fetching.background import InBackground, LentUpstream
from app.upstreams.base import RawRecord
from app.upstreams.errors import CredentialsRefused, UpstreamError

# Each has been retried already. After this many, the upstream is at fault and not the records.
_MOST_FAILURES = 3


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


def ask_singly(
    upstream: LentUpstream,
    resource_type: str,
    external_ids: Sequence[str],
    check: Callable[[], None],
) -> Answers:
    """`check` may raise, to stop waiting."""

    def ask_for_each() -> Iterator[Answers]:
        answers = Answers()
        for external_id in external_ids:
            try:
                record = upstream.fetch(resource_type, external_id)
            except UpstreamError as error:
                answers.note_error(external_id, error)
                if len(answers.failures) == _MOST_FAILURES:
                    break
            else:
                if record is None:
                    answers.gone_ids.append(external_id)
                else:
                    answers.records[external_id] = record
        yield answers

    with InBackground(ask_for_each(), check) as asking:
        (answers,) = asking
    return answers
