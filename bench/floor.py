"""The least that any first sync must do: parse, hash and COPY into fully indexed tables.

It has no HTTP, no row-level security, no look-up, no checkpoint, and a single commit.
"""

import time
from collections.abc import Iterator
from hashlib import sha256
from typing import Any

import orjson

from bench.deployment import Deployment
from bench.directory import Directory

_TABLES = {"floor_resource": "connector_resource", "floor_search": "resource_search"}
_SOME_ID = b"00000000-0000-4000-8000-000000000000"
_NOW = b"2026-01-05 10:00:00+00"

_COPY_RESOURCES = """
COPY floor_resource (
    id, serial, seq, external_id, display_name, email, sync_hash, attributes, workspace_id,
    connector_id, collection_id, created_by, observed_at, confirmed_at, created_at, updated_at,
    resource_type, lists_members, created_by_source
) FROM STDIN
"""
_SAME_IN_EVERY_ROW = b"\t".join([*[_SOME_ID] * 4, *[_NOW] * 4, b"user", b"f", b"run"])
_COPY_SEARCH = (
    "COPY floor_search (resource_id, collection_id, stale, sort_key, haystack) FROM STDIN"
)


def floor_seconds(deployment: Deployment, directory: Directory) -> float:
    """Leaves its tables. A virtual machine fills memory that was just freed several times as fast
    as other memory, so dropping them would speed up the next measure, and that one alone."""
    pages = list(directory.pages())
    with deployment.as_superuser() as connection:
        for copy_name, original in _TABLES.items():
            connection.execute(f"CREATE TABLE {copy_name} (LIKE {original} INCLUDING ALL)")
        search_lines: list[bytes] = []
        started = time.perf_counter()
        with connection.transaction():
            with connection.cursor().copy(_COPY_RESOURCES) as copy:
                for page in pages:
                    users = orjson.loads(page)["Resources"]
                    copy.write(b"".join(_resource_lines(users, search_lines)))
            with connection.cursor().copy(_COPY_SEARCH) as copy:
                copy.write(b"".join(search_lines))
        return time.perf_counter() - started


def _resource_lines(users: list[dict[str, Any]], search_lines: list[bytes]) -> Iterator[bytes]:
    """The made-up users hold no tab or backslash, so nothing needs escaping."""
    for user in users:
        number = len(search_lines)
        id_ = b"%032x" % number
        external_id, name = user.pop("id").encode(), user["displayName"].encode()
        email = user["emails"][0]["value"].encode()
        attributes = orjson.dumps(user, option=orjson.OPT_SORT_KEYS)
        digest = b"\\\\x" + sha256(attributes + name + email + external_id).hexdigest().encode()
        haystack = b"\x1f".join((name, email, external_id)).lower()
        search_lines.append(b"%b\t%b\tf\t%b\t%b\n" % (id_, _SOME_ID, name.lower(), haystack))
        row = (external_id, name, email, digest, attributes, _SAME_IN_EVERY_ROW)
        yield b"%b\t%d\t%d\t%b\n" % (id_, number, number, b"\t".join(row))
