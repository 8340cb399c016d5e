"""The collections and groups that a subscription names.

They are stored by the connector's id, so that they outlast a new slug. The slug that it had is kept
beside it, to say what is missing once the connector has been deleted.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Any, NamedTuple
from uuid import UUID

from pydantic import Field, StringConstraints
from sqlalchemy import select

from app.connectors.models import Connector
from app.connectors.store import find_connector, get_connector
from app.core.clock import iso, now
from app.core.database import db
from app.core.errors import Invalid, NotFound
from app.core.validation import Schema
from app.mirror.collections import find_collection
from app.mirror.log.batches import collection_identity
from app.mirror.log.change_types import ACCESS_TYPES
from app.mirror.read.changes.log_reader import collection_named
from app.mirror.read.names import Named
from app.mirror.read.reader import Reader
from app.outbound.subscriptions.models import Subscription
from app.records.record import GROUP, MAX_ID_BYTES, USER

_COLLECTION_OF_SUBJECT = {"user": USER, "membership": GROUP}


class GroupReference(Schema):
    connector: str = Field(description="The connector's UUID or slug.")
    external_id: Annotated[str, StringConstraints(min_length=1, max_length=MAX_ID_BYTES)]


class WatchedCollection(NamedTuple):
    name: str
    has_connector: bool


class WatchedGroup(NamedTuple):
    connector: str
    external_id: str
    # None if the connector has been deleted.
    connector_id: UUID | None
    # None if no group is known to have had this id.
    resource: Named | None
    # When it was added, or an admin last said that the application has read its members. None
    # if it has taken the place of a deleted connector's group, whose members nobody revoked.
    in_step_since: datetime | None

    @property
    def display_name(self) -> str | None:
        return self.resource.display_name if self.resource else None


def stored_collections(names: Sequence[str]) -> list[Any]:
    stored = {}
    for index, name in enumerate(names):
        try:
            identity = collection_named(name.strip())
        except NotFound as problem:
            raise Invalid.field(f"collections.{index}", problem.message) from None
        connector_id, resource_type = identity.split(".")
        stored[identity] = _stored(get_connector(connector_id)) | {"resourceType": resource_type}
    return list(stored.values())


def stored_groups(groups: Sequence[GroupReference], earlier: Sequence[Any] = ()) -> list[Any]:
    """A mistyped id would be silent for ever, so it is refused once the groups have been loaded."""
    known = {(one["connectorId"], one["externalId"]): one["since"] for one in earlier}
    slugs = _slugs()
    lost = {one["externalId"] for one in earlier if one["connectorId"] not in slugs}
    stored = {}
    for index, group in enumerate(groups):
        if (connector := find_connector(group.connector)) is None:
            problem = "is none of this workspace's own connectors"
            raise Invalid.field(f"groups.{index}.connector", problem)
        key = str(connector.id), group.external_id
        collection = find_collection(connector.id, GROUP)
        is_judged = key not in known and collection is not None and collection.is_loaded
        if is_judged and _group(connector.id, group.external_id) is None:
            problem = f"{connector.slug} has no group with the external id {group.external_id!r}"
            raise Invalid.field(f"groups.{index}.externalId", problem)
        since = known.get(key, None if group.external_id in lost else iso(now()))
        stored[key] = _stored(connector) | {"externalId": group.external_id, "since": since}
    return list(stored.values())


def note_in_step(subscription: Subscription) -> None:
    subscription.groups = [one | {"since": iso(now())} for one in subscription.groups]


def require_something_to_hear(subscription: Subscription) -> None:
    types = subscription.types or ()
    if not subscription.groups and set(types).intersection(ACCESS_TYPES):
        raise Invalid.field("groups", "must name a group, since access.* is sent only for those")
    needed = {_COLLECTION_OF_SUBJECT.get(name.partition(".")[0]) for name in types}
    chosen = {one["resourceType"] for one in subscription.collections or ()}
    if types and chosen and None not in needed and needed.isdisjoint(chosen):
        problem = "has none of these types: user.* is of users, and membership.* of groups"
        raise Invalid.field("collections", problem)


def collection_identities(subscription: Subscription) -> list[str] | None:
    if subscription.collections is None:
        return None
    return [
        collection_identity(one["connectorId"], one["resourceType"])
        for one in subscription.collections
    ]


def group_ids_by_connector(subscription: Subscription) -> dict[UUID, set[str]]:
    found: dict[UUID, set[str]] = {}
    for one in subscription.groups:
        found.setdefault(UUID(one["connectorId"]), set()).add(one["externalId"])
    return found


def watched_collections(subscription: Subscription) -> list[WatchedCollection] | None:
    if subscription.collections is None:
        return None
    slugs = _slugs()
    return [
        WatchedCollection(
            f"{slugs.get(one['connectorId'], one['slug'])}.{one['resourceType']}",
            one["connectorId"] in slugs,
        )
        for one in subscription.collections
    ]


def watched_groups(subscription: Subscription) -> list[WatchedGroup]:
    slugs = _slugs() if subscription.groups else {}
    named = {
        (connector_id, external_id): resource
        for connector_id, ids in group_ids_by_connector(subscription).items()
        for (_, external_id), resource in Reader()
        .name_ids(connector_id, [(GROUP, id_) for id_ in ids])
        .items()
    }
    return [
        WatchedGroup(
            slugs.get(one["connectorId"], one["slug"]),
            one["externalId"],
            UUID(one["connectorId"]) if one["connectorId"] in slugs else None,
            named.get((UUID(one["connectorId"]), one["externalId"])),
            datetime.fromisoformat(one["since"]) if one["since"] else None,
        )
        for one in subscription.groups
    ]


def _group(connector_id: UUID, external_id: str) -> Named | None:
    return Reader().name_ids(connector_id, [(GROUP, external_id)]).get((GROUP, external_id))


def _stored(connector: Connector) -> dict[str, str]:
    return {"connectorId": str(connector.id), "slug": connector.slug}


def _slugs() -> dict[str, str]:
    return {
        str(id_): slug for id_, slug in db.session.execute(select(Connector.id, Connector.slug))
    }
