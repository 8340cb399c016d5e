"""Collections under the names that the feed gives them, and which of them a token may follow."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import select

from app.accounts.bearers import Bearer
from app.accounts.models import Token
from app.collections.config_fields import fields_of_config
from app.collections.models import SyncConfig
from app.connectors.models import Connector
from app.core.database import current_workspace_id, db
from app.core.errors import Forbidden, NotFound, WorkspaceSuspended
from app.feed.sight import Owner, Sight
from app.mirror.models import Collection


class Head(NamedTuple):
    """An aggregate's latest position. Before its first record, it may have no collection."""

    name: str
    collection_id: UUID | None = None
    epoch: int = 0
    position: int = 0


@dataclass
class Catalog:
    """A workspace's aggregates. A collection that is shared with it is not among them."""

    slugs: set[str] = field(default_factory=set)
    heads: dict[str, Head] = field(default_factory=dict)

    def offered_to(self, bearer: Bearer) -> list[Head]:
        if bearer.aggregates is None:
            return sorted(head for head in self.heads.values() if bearer.may_read(head.name))
        names = sorted(grant["name"] for grant in bearer.aggregates)
        return [
            self.heads.get(name) or Head(name)
            for name in names
            if name.partition(".")[0] in self.slugs
        ]


@dataclass(frozen=True)
class Aggregate:
    """A collection as one token follows it."""

    name: str
    sight: Sight
    # The token's, if it has any.
    fields: list[str] | None
    connector: Connector
    collection: Collection | None
    config: SyncConfig | None

    @property
    def owner(self) -> Owner | None:
        return self.sight.owner

    @property
    def has_lost_status(self) -> bool:
        """Whether attribute rules remove the status by which its token is kept from records."""
        return bool(self.sight.except_status) and self.sight.loses_status_to(
            fields_of_config(self.config, self.connector.type).attribute_rules
        )


def aggregate_name(slug: str, resource_type: str) -> str:
    return f"{slug}.{resource_type}"


def admit(bearer: Bearer, tenant_id: str | None) -> None:
    if tenant_id is not None and tenant_id.lower() != str(bearer.workspace_id):
        raise NotFound("There is no such tenant: tenantId is not this token's workspace.")
    if bearer.workspace_suspended:
        raise WorkspaceSuspended("This workspace is suspended.")


def read_catalogs(workspace_ids: Iterable[UUID]) -> defaultdict[UUID, Catalog]:
    query = (
        select(Connector.workspace_id, Connector.slug, Collection.resource_type)
        .add_columns(Collection.id, Collection.feed_epoch, Collection.feed_position)
        .outerjoin(Collection, Collection.connector_id == Connector.id)
        .where(Connector.workspace_id.in_(workspace_ids))
    )
    catalogs: defaultdict[UUID, Catalog] = defaultdict(Catalog)
    for workspace_id, slug, resource_type, *standing in db.session.execute(query):
        catalogs[workspace_id].slugs.add(slug)
        if resource_type is not None:
            name = aggregate_name(slug, resource_type)
            catalogs[workspace_id].heads[name] = Head(name, *standing)
    return catalogs


def current_catalog() -> Catalog:
    workspace_id = current_workspace_id()
    return read_catalogs([workspace_id])[workspace_id]


def sight_for(bearer: Bearer, name: str) -> Sight:
    """Raises Forbidden if the token may see no record."""
    if bearer.aggregates is None:
        return Sight()
    grant = next((grant for grant in bearer.aggregates if grant["name"] == name), None)
    if grant is None:
        raise Forbidden(f"This token may not follow {name}.")
    return Sight.granted(grant, bearer.subject)


def granted_sights(connector: Connector, collection: Collection) -> set[Sight]:
    """What any feed token, even a revoked one, sees of the collection. Subjects are left out."""
    name = aggregate_name(connector.slug, collection.resource_type)
    granted = select(Token.aggregates).where(Token.aggregates.contains([{"name": name}]))
    return {
        Sight.granted(grant, subject=None)
        for grants in db.session.scalars(granted.distinct())
        for grant in grants or ()
        if grant["name"] == name
    }


def open_aggregate(bearer: Bearer, name: str) -> Aggregate:
    sight = sight_for(bearer, name)
    if not bearer.may_read(name):
        raise NotFound(f"There is no aggregate {name} among this token's collections.")
    slug, _, resource_type = name.partition(".")
    of_type = Collection.resource_type == resource_type
    query = (
        select(Connector, Collection, SyncConfig)
        .outerjoin(Collection, (Collection.connector_id == Connector.id) & of_type)
        .outerjoin(SyncConfig, SyncConfig.collection_id == Collection.id)
        .where(Connector.workspace_id == bearer.workspace_id, Connector.slug == slug)
    )
    found = db.session.execute(query).first()
    if found is None:
        raise NotFound(f"There is no aggregate {name}: no connector has the slug {slug}.")
    connector, collection, config = found
    # A connector that is not pulled gets a collection when the first record arrives.
    expected = bearer.aggregates is not None or not connector.kind.pulled
    if collection is None and not expected:
        raise NotFound(f"There is no aggregate {name}: {slug} mirrors no {resource_type}.")
    return Aggregate(name, sight, bearer.fields, connector, collection, config)
