"""Asking the upstream, one by one, for records that its listing lacked."""

from collections.abc import Callable, Iterator, Sequence

from app.collections.answers import Answers
from app.runs.fetching.fetcher import InBackground, LentUpstream
from app.upstreams.errors import UpstreamError

# Each has been retried already. After this many, the upstream is at fault and not the records.
_MOST_FAILURES = 3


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
