"""One page of the changes that a question asks for."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime

from app.core.errors import NotFound
from app.dashboard.change_log.news import News, as_news
from app.dashboard.change_log.question import Question
from app.dashboard.resources.known import Known, known_as
from app.mirror.log.batches import collection_identity
from app.mirror.read.changes.log_reader import LogReader, Wanted
from app.mirror.read.changes.places import Place, extent, place_before
from app.mirror.read.past.moment import BeforeThePast

_PAGE_SIZE = 50


@dataclass
class Answer:
    head: Place
    # Changes up to this time are past their retention.
    purged_until: datetime | None
    news: list[News] = field(default_factory=list)
    # Where the next page begins, if there is one.
    older: Place | None = None
    resource: Known | None = None
    # `collection` or `resource`, if the log knows nothing of the one that is asked about.
    unknown: str | None = None
    # Whether some changes since the day that is asked for have been purged.
    is_cut: bool = False


def answer_to(question: Question, reader: LogReader) -> Answer:
    answer = Answer(reader.head, extent().purged_until)
    if question.resource_id:
        with suppress(NotFound):
            answer.resource = known_as(question.resource_id)
    collections = [
        collection_identity(one.connector_id, one.resource_type)
        for one in reader.collections.values()
        if one.name == question.collection
    ]
    if question.collection and not collections:
        answer.unknown = "collection"
        return answer
    try:
        down_to = place_before(question.start) if question.start else None
    except BeforeThePast:
        down_to, answer.is_cut = None, True
    wanted = Wanted(collections or None, question.types, question.resource_id)
    try:
        page = reader.before(question.before, wanted, _PAGE_SIZE, down_to)
    except NotFound:
        answer.unknown = "resource"
        return answer
    answer.news, answer.older = as_news(page.changes), None if page.complete else page.last
    return answer
