"""A described API's items as records."""

from contextlib import suppress
from typing import Any

from app.records.expressions import EVALUATION_ERRORS, TooCostly
from app.records.json_salvage import Flaw, every_flaw, flaw_in
from app.records.profiles.statuses import active_by_flag
from app.records.record import USER, rejected_record
from app.upstreams.base import RawRecord
from app.upstreams.errors import UpstreamError
from app.upstreams.http.client import HttpClient
from app.upstreams.http.ends import is_blank
from app.upstreams.http.fields import comma_separated
from app.upstreams.http.reply import Reply
from app.upstreams.rest.expressions import (
    DependsOnFlaw,
    search,
    search_flawed,
)
from app.upstreams.rest.settings import RestResource


def find_in(http: HttpClient, reply: Reply, setting: str, expression: str) -> Any:
    find = search_flawed if flaw_in(reply.json) else search
    try:
        return find(expression, reply.json)
    except DependsOnFlaw as problem:
        raise UpstreamError(
            f"The `{setting}` expression needs a value that cannot be read in the reply from "
            f"{http.place(reply)}: {problem}.",
            cause="unreadable_reply",
        ) from None
    except TooCostly:
        raise UpstreamError(
            f"The `{setting}` expression does too much work.", cause="wrong_mapping"
        ) from None
    except EVALUATION_ERRORS:
        # The original error is dropped, because its message quotes the data.
        raise UpstreamError(
            f"The `{setting}` expression does not fit the reply from {http.place(reply)}.",
            cause="wrong_mapping",
        ) from None


def to_records(
    resource: RestResource, resource_type: str, document: Any, items: list[Any]
) -> list[Any]:
    """`document` is the parsed JSON in which the items were found."""
    if not flaw_in(document):
        return [_to_record(resource, resource_type, item) for item in items]
    # An expression may have built these items, so their types say nothing about flaws.
    flaws = (next(every_flaw(item), None) for item in items)
    return [
        _rejected(resource, item, flaw) if flaw else _to_record(resource, resource_type, item)
        for item, flaw in zip(items, flaws, strict=True)
    ]


def _rejected(resource: RestResource, item: Any, flaw: Flaw) -> RawRecord:
    known_by: RawRecord = {"externalId": flaw}
    for name, expression in (
        ("externalId", resource.external_id),
        ("displayName", resource.display_name),
        ("email", resource.email),
    ):
        with suppress(*EVALUATION_ERRORS):
            known_by[name] = search_flawed(expression, item)
    return rejected_record(known_by, flaw.reason)


def _to_record(resource: RestResource, resource_type: str, item: Any) -> Any:
    # It stays blank, so that a page of nothing else is known for an empty one.
    if is_blank(item):
        return None
    record: RawRecord = {"externalId": None}
    try:
        record["externalId"] = search(resource.external_id, item)
        record["displayName"] = search(resource.display_name, item)
        record["email"] = search(resource.email, item)
        record["attributes"] = _attributes(resource, resource_type, item)
    except TooCostly as problem:
        return rejected_record(record, f"an expression in the connector's settings {problem}")
    except EVALUATION_ERRORS:
        return rejected_record(record, "an expression in the connector's settings does not fit it")
    return record


def _attributes(resource: RestResource, resource_type: str, item: Any) -> Any:
    attributes = search(resource.attributes, item)
    if not isinstance(attributes, dict):
        return attributes
    omitted = comma_separated(resource.omit)
    attributes = {name: value for name, value in attributes.items() if name not in omitted}
    if resource.active:
        found = search(resource.active, item)
        attributes["active"] = False if found in (None, []) else active_by_flag(found)
    elif resource_type == USER:
        attributes.setdefault("active", True)
    return attributes
