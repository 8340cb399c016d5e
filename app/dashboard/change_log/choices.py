"""The workspace's own collections and resources, to choose from. A share includes no changes."""

from collections.abc import Mapping
from typing import NamedTuple

from app.collections.questions import collections_for
from app.connectors.store import all_connectors
from app.core.paging import Paged, Paging
from app.dashboard.formatting import plural
from app.mirror.read.changes.log_reader import LogReader
from app.mirror.read.queries.query import Query
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow

_MOST_OFFERED = Paging(page_size=10)


class Matches(NamedTuple):
    found: Paged[ResourceRow]
    # By id, as a row has it.
    connector_names: Mapping[str, str]


def collection_labels(reader: LogReader) -> dict[str, str]:
    """By names such as `hr.user`, in the order of the labels."""
    names = connector_names()
    labels = {
        one.name: f"{names[str(one.connector_id)]}: {plural(one.resource_type)}"
        for one in reader.collections.values()
        if str(one.connector_id) in names
    }
    return dict(sorted(labels.items(), key=lambda pair: pair[1].casefold()))


def named_like(text: str, resource_type: str | None = None) -> Matches:
    """Stale ones too. If no name fits, the text may be part of an external id."""
    own = [one.collection for one in collections_for(None, resource_type).chosen if one.slug]
    found = Reader().matching(own, Query(q=text), _MOST_OFFERED)
    if not found.total:
        found = Reader().matching(own, Query(search=text), _MOST_OFFERED)
    return Matches(found, connector_names())


def connector_names() -> dict[str, str]:
    return {str(connector.id): connector.name for connector in all_connectors()}
