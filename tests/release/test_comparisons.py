"""The comparisons fail when they should: each case edits a copy of what was released."""

from copy import deepcopy
from datetime import timedelta
from functools import reduce
from operator import getitem

import pytest

from tests.support.release.answers import losses
from tests.support.release.interfaces import flag_breaks, openapi_breaks, settings_breaks
from tests.support.release.saved import moved_in_time, saved_interfaces

GONE = object()
COMPARISONS = {"openapi": openapi_breaks, "settings": settings_breaks, "flags": flag_breaks}

PULL = ("openapi", "paths", "/sync/v1/pull", "get")
TRIGGER = ("openapi", "paths", "/api/connectors/{connectorId}/sync", "post")
SCHEMAS = ("openapi", "components", "schemas")
DESTINATION = (*SCHEMAS, "NewDestination")
NAME = (*DESTINATION, "properties", "name")
RUN = (*SCHEMAS, "RunView")
ATTEMPT = (*RUN, "properties", "attempt")
START = ("flags", "syncstead start")
SCOPE = ("flags", "syncstead token create", "--scope")
TEXT = {"type": "string"}
FLAG = {"schema": TEXT, "required": False, "values": 1, "repeats": False}


def parameter(required):
    return {"name": "since", "in": "query", "required": required, "schema": TEXT}


def breaks_after(place, change):
    """`change` is the new value, GONE, or a function of the old value."""
    old = saved_interfaces()
    new = deepcopy(old)
    parent, key = reduce(getitem, place[:-1], new), place[-1]
    if change is GONE:
        del parent[key]
    else:
        parent[key] = change(parent[key]) if callable(change) else change
    return list(COMPARISONS[place[0]](old[place[0]], new[place[0]]))


BREAKS = [
    (PULL[:-1], GONE, "GET /sync/v1/pull: is gone"),
    ((*PULL, "operationId"), "fetch", "has another operationId"),
    ((*PULL, "security"), [{"token": ["admin"]}], "needs another token"),
    ((*PULL, "responses", "410"), GONE, "410: is gone"),
    ((*PULL, "responses", "200", "content"), {"text/csv": {}}, "application/json: is gone"),
    ((*PULL, "parameters", 2), GONE, "query cursor: is gone"),
    ((*PULL, "parameters", 2, "required"), True, "query cursor: is newly required"),
    ((*PULL, "parameters", 3, "schema", "maximum"), 10, "limit: maximum was 5000, is 10"),
    ((*PULL, "parameters", 3, "schema", "default"), 10, "limit: the default was 500, is 10"),
    ((*PULL, "parameters"), lambda old: [*old, parameter(True)], "since: is newly required"),
    ((*TRIGGER, "requestBody", "required"), True, "body: is newly required"),
    ((*TRIGGER, "requestBody"), GONE, "body application/json: is gone"),
    (NAME, GONE, "body.name: is gone"),
    ((*NAME, "type"), "integer", "name: can no longer be string"),
    ((*NAME, "minLength"), 2, "name: minLength was 1, is 2"),
    ((*NAME, "pattern"), "^a", "name: pattern was None"),
    ((*NAME, "enum"), ["a"], "name: takes only"),
    ((*DESTINATION, "required"), ["name", "url", "kind"], "kind: is newly required"),
    ((*DESTINATION, "properties", "events", "anyOf", 1), GONE, "events: can no longer be null"),
    (
        (*DESTINATION, "properties", "events", "anyOf", 0, "items", "enum", 0),
        GONE,
        "events[]: 'sync.failed' is gone",
    ),
    ((*SCHEMAS, "Handshake", "additionalProperties"), False, "refuses additionalProperties"),
    (ATTEMPT, GONE, "200.data[].attempt: is gone"),
    ((*ATTEMPT, "type"), "number", "attempt: can now be number"),
    (ATTEMPT, lambda old: {"anyOf": [old, {"type": "null"}]}, "attempt: can now be null"),
    ((*RUN, "required"), [], "attempt: may now be left out"),
    ((*RUN, "properties", "id", "format"), GONE, "id: is no longer a uuid"),
    ((*RUN, "properties", "status", "enum", 0), GONE, "status: 'queued' is gone"),
    ((*SCHEMAS, "DeleteView", "properties", "entityId"), GONE, "changes[].entityId: is gone"),
    (("settings", "okta"), GONE, "okta: is gone"),
    (("settings", "scim", "properties", "paging"), GONE, "scim.paging: is gone"),
    (START, GONE, "syncstead start: is gone"),
    ((*START, "--demo"), GONE, "--demo: is gone"),
    ((*START, "--demo", "values"), 1, "--demo: takes another number of values"),
    ((*START, "--host", "required"), True, "--host: is newly required"),
    ((*START, "argument 1"), FLAG | {"required": True}, "argument 1: is newly required"),
    ((*START, "--port", "schema", "minimum"), 1024, "--port: minimum was 0, is 1024"),
    ((*START, "--port", "schema", "default"), 80, "--port: the default was 8000, is 80"),
    ((*START, "--host", "schema", "type"), "int", "--host: can no longer be string"),
    ((*SCOPE, "schema", "enum"), ["admin"], "--scope: 'feed' is gone"),
    ((*SCOPE, "repeats"), False, "--scope: no longer repeats"),
    (("flags", "syncstead-changes", "--follow"), GONE, "--follow: is gone"),
]
ADDITIONS = {
    "route": (("openapi", "paths", "/api/more"), {"get": {}}),
    "status": ((*PULL, "responses", "418"), {}),
    "optional parameter": ((*PULL, "parameters"), lambda old: [*old, parameter(False)]),
    "optional input": ((*DESTINATION, "properties", "note"), TEXT),
    "fewer required inputs": ((*DESTINATION, "required"), ["url"]),
    "wider bound": ((*NAME, "maxLength"), 300),
    "null as an input": (NAME, lambda old: {"anyOf": [old, {"type": "null"}]}),
    "description": ((*NAME, "description"), "Other words."),
    "output": ((*RUN, "properties", "remarks"), TEXT),
    "enum value": ((*RUN, "properties", "status", "enum"), lambda old: [*old, "paused"]),
    "the same bounds, properly named": (
        (*SCHEMAS, "RemovalGuard", "properties", "maxPercent"),
        {"type": "number", "default": 20, "minimum": 0, "maximum": 100},
    ),
    "command": (("flags", "syncstead more"), {}),
    "optional flag": ((*START, "--more"), FLAG),
}


@pytest.mark.parametrize(("place", "change", "words"), BREAKS, ids=[case[2] for case in BREAKS])
def test_what_is_taken_back_is_named(place, change, words):
    assert words in "\n".join(breaks_after(place, change))


@pytest.mark.parametrize(("place", "change"), ADDITIONS.values(), ids=ADDITIONS)
def test_an_addition_is_allowed(place, change):
    assert breaks_after(place, change) == []


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"more": 1, "data": [{"id": 1, "more": 2}], "events": ["b", "a"], "nextCursor": "y"}, []),
        ({"data": [{}]}, [" data[0] id: is gone"]),
        ({"data": [{"id": True}]}, [" data[0] id: was 1, is True"]),
        ({"data": []}, [" data: was [{'id': 1}], is []"]),
        ({"events": ["b"]}, [" events: 'a' is gone"]),
    ],
)
def test_an_answer_may_only_gain_fields(changes, expected):
    old = {"data": [{"id": 1}], "events": ["a"], "nextCursor": "x"}
    assert list(losses(old, old | changes)) == expected


def test_saved_times_move_with_the_clock_except_an_upstreams_own():
    saved = '2026-12-31 23:59:59.25+00\t"2026-12-31T10:00:00Z"\t"2020-01-01T00:00:00+00:00"'
    moved = '2028-01-01 00:00:00.25+00\t"2027-12-31T10:00:01Z"\t"2020-01-01T00:00:00+00:00"'
    assert moved_in_time(saved, timedelta(days=365, seconds=1.5)) == moved
