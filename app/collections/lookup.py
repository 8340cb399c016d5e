"""One resource by its external id: from Redis, else the mirror, else the upstream."""

from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import UUID

from redis import RedisError

from app.accounts import audit
from app.collections.config_fields import fields_of_config
from app.collections.configs import find_config, shaper_for
from app.collections.filters import RecordFilter
from app.collections.hidden_members import with_known_members
from app.collections.shaping.suppressions import is_suppressed
from app.connectors.models import Connector
from app.connectors.store import find_connector
from app.connectors.upstream import open_upstream
from app.core.database import (
    action,
    current_scope,
    current_workspace_id,
    release_connection,
    workspace_scope,
)
from app.core.errors import NotFound
from app.mirror.collections import find_collection
from app.mirror.read import cache
from app.mirror.read.cache import Answer
from app.mirror.read.reader import Reader
from app.mirror.read.rows import ResourceRow, fetched_row
from app.mirror.write.managers import Link, resolve
from app.records.record import BadRecord, Record, clean_external_id, is_resource_type
from app.records.shaper import Shaper
from app.upstreams.base import Upstream
from app.upstreams.errors import UpstreamError

_NOT_FOUND = "There is no such resource."


@dataclass(frozen=True)
class Lookup:
    resource_type: str
    external_id: str
    # Ask the upstream, whatever is cached or mirrored.
    refresh: bool = False
    # Return a stale resource rather than none.
    allow_stale: bool = False
    # Neither the upstream nor the cache, which may hold the upstream's answers.
    is_mirror_only: bool = False


def look_up(connector_reference: str, wanted: Lookup) -> Answer:
    """Raises NotFound or UpstreamError."""
    _require_possible(wanted)
    reader, names = Reader(), (wanted.resource_type, wanted.external_id)
    connector = find_connector(connector_reference)
    # A share covers only the mirror.
    if connector is None or wanted.is_mirror_only:
        readable = reader.connector(connector_reference)
        readable.of_type(wanted.resource_type)
        row = reader.find(readable.id, *names)
        if row is None or (row.stale_since and not wanted.allow_stale):
            raise NotFound(_NOT_FOUND)
        return Answer(row)
    if current_scope().narrowed_to is not None:
        reader.connector(connector.id).of_type(wanted.resource_type)
    # Before the cache, whose key would hold the id.
    if connector.sealed_suppression_key and is_suppressed(connector, *names):
        raise NotFound(_NOT_FOUND)
    connector_id = connector.id
    # This may wait for another caller's fetch.
    release_connection()
    load = partial(_load, reader, connector, wanted)
    try:
        return reader.read_through(connector_id, *names, load, wanted.refresh)
    except NotFound:
        row = reader.find(connector_id, *names) if wanted.allow_stale else None
        # A live row was skipped on purpose: the upstream denies it, or nothing syncs its type.
        if row is None or not row.stale_since:
            raise
        return Answer(row)


def clear_cache(connector: Connector) -> None:
    try:
        cache.forget_connector(connector.id)
    except RedisError:
        raise cache.CacheUnavailable("Redis is unavailable, so nothing was cleared.") from None
    with action():
        audit.record("cache_cleared", connector.id)


def _require_possible(wanted: Lookup) -> None:
    try:
        clean_external_id(wanted.external_id)
    except BadRecord:
        raise NotFound(_NOT_FOUND) from None
    if not is_resource_type(wanted.resource_type):
        raise NotFound(_NOT_FOUND)


def _load(reader: Reader, connector: Connector, wanted: Lookup) -> ResourceRow:
    connector_id, resource_type = connector.id, wanted.resource_type
    config = find_config(connector_id, resource_type)
    mirrored = reader.find(connector_id, resource_type, wanted.external_id)
    # Without a config, nothing keeps a pulled type's resources current.
    kept_current = config is not None or not connector.kind.pulled
    row = mirrored if mirrored and kept_current and not mirrored.stale_since else None
    if row and not wanted.refresh:
        return row
    record_filter = RecordFilter(
        fields_of_config(config, connector.type).filter_rules, connector_id
    )
    with open_upstream(connector, drops_group=record_filter.drops_group) as upstream:
        if upstream.can_fetch(resource_type):
            shaper = shaper_for(connector, resource_type)
            if wanted.external_id in shaper.suppressed:
                raise NotFound(_NOT_FOUND)
            cache.note_fetch(connector_id, resource_type, wanted.external_id)
            record = _fetch(upstream, wanted, shaper, record_filter, mirrored)
            if record:
                record = with_known_members(shaper, record, row.attributes if row else {})
                _find_manager(connector_id, resource_type, record, mirrored)
            row = fetched_row(record, connector_id, resource_type, mirrored) if record else None
    if row is None:
        raise NotFound(_NOT_FOUND)
    return row


def _fetch(
    upstream: Upstream[Any],
    wanted: Lookup,
    shaper: Shaper,
    record_filter: RecordFilter,
    mirrored: ResourceRow | None,
) -> Record | None:
    release_connection()
    raw = upstream.fetch(wanted.resource_type, wanted.external_id)
    if raw is None:
        return None
    try:
        record = shaper.shape_one(raw)
    except BadRecord as problem:
        raise UpstreamError(f"The upstream's record cannot be used: {problem}.") from None
    # A record found by an alias would be cached under a key that no write ever drops.
    if record.external_id != wanted.external_id:
        return None
    if mirrored and record.ambiguous:
        names = {"displayName": mirrored.display_name, "email": mirrored.email}
        record = shaper.keeping(record, names | {"attributes": mirrored.attributes})
    # The rules may ask for groups that a narrow token cannot see.
    with workspace_scope(current_workspace_id()):
        return record if record_filter.split([record])[0] else None


def _find_manager(
    connector_id: UUID, resource_type: str, record: Record, mirrored: ResourceRow | None
) -> None:
    profile = record.profile
    if profile.manager_named and (collection := find_collection(connector_id, resource_type)):
        is_same = mirrored and mirrored.sync_hash == record.sync_hash
        link = Link(
            profile.manager_named, mirrored.profile["managerId"] if mirrored and is_same else None
        )
        profile.fields["managerId"] = resolve(collection, [link])[link]
