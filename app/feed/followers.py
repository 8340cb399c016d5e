"""Which token follows which aggregate, when it last pulled, and how far behind it is."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import ColumnElement, Select, func, select
from sqlalchemy.exc import IntegrityError

from app.accounts.models import Token
from app.collections.models import SyncConfig
from app.connectors.models import Connector
from app.core.clock import now
from app.core.database import action, current_workspace_id, db, release_connection, sql
from app.core.paging import Paged, Paging, paginate
from app.feed.aggregates import aggregate_name
from app.feed.backlogs import Backlog, Standing, count_backlogs
from app.feed.models import Follower
from app.feed.sight import Sight
from app.mirror.models import Collection
from app.records.attribute_rules import AttributeRules

# A pull that finds nothing new should not become a write each time.
_PULLED_AT_PRECISION = timedelta(seconds=30)

# Losing the latest pull's row in a crash is harmless, so the commit need not wait for the disk.
_NOTE = """
INSERT INTO feed_follower (collection_id, token_id, workspace_id, epoch, position, pulled_at)
VALUES (%(collection)s, %(token)s, %(workspace)s, %(epoch)s, %(position)s, %(now)s)
ON CONFLICT (collection_id, token_id) DO UPDATE
SET epoch = excluded.epoch, position = excluded.position, pulled_at = excluded.pulled_at
RETURNING set_config('synchronous_commit', 'off', true)
"""


@dataclass(frozen=True)
class Following:
    """An aggregate that a token has pulled or has been granted."""

    aggregate: str
    sight: Sight
    # Whether attribute rules remove the status by which it is kept from records.
    has_lost_status: bool
    # Both are None before its first pull.
    pulled_at: datetime | None
    backlog: Backlog | None


class StarvedTokens(NamedTuple):
    """The feed tokens that depend on an attribute which some rules would not keep."""

    # The owner attribute's name, and the token's.
    of_owner: list[tuple[str, str]]
    # The statuses that the token is kept from, and its name.
    of_status: list[tuple[tuple[str, ...], str]]

    def __bool__(self) -> bool:
        return bool(self.of_owner or self.of_status)


def note_pull(token_id: UUID, collection: Collection, position: int) -> None:
    """Stores how far the token has pulled.

    It first ends the pull's transaction, in whose snapshot two concurrent pulls would conflict.
    """
    noted = db.session.get(Follower, (collection.id, token_id))
    note = {
        "collection": collection.id,
        "token": token_id,
        "workspace": collection.workspace_id,
        "epoch": collection.feed_epoch,
        "position": position,
        "now": now(),
    }
    known = (
        noted is not None
        and (noted.epoch, noted.position) == (collection.feed_epoch, position)
        and now() - noted.pulled_at < _PULLED_AT_PRECISION
    )
    release_connection()
    if not known:
        # An IntegrityError means that the connector was deleted meanwhile.
        with suppress(IntegrityError), action():
            sql(_NOTE, note)


def list_followers(paging: Paging, search: str = "") -> Paged[tuple[Token, list[Following]]]:
    """Feed tokens and others that have pulled, by name. `search` matches a name or a subject."""
    query = select(Token).where(
        _is_usable(),
        Token.aggregates.is_not(None) | Token.id.in_(select(Follower.token_id)),
        Token.name.icontains(search, autoescape=True)
        | Token.subject.icontains(search, autoescape=True),
    )
    tokens = paginate(query.order_by(func.lower(Token.name), Token.id), paging)
    by_id = {token.id: token for token in tokens.items}
    pulls: dict[UUID, dict[str, Standing]] = {token_id: {} for token_id in by_id}
    for follower, collection, slug in db.session.execute(_pulls_by(list(by_id))):
        token, name = by_id[follower.token_id], aggregate_name(slug, collection.resource_type)
        pulls[token.id][name] = Standing(follower, collection, _sights(token).get(name, Sight()))
    backlogs = count_backlogs([one for pulled in pulls.values() for one in pulled.values()])
    rules = _rules_by_aggregate()
    rows = [(token, _followings(token, pulls[token.id], backlogs, rules)) for token in tokens.items]
    return Paged(rows, tokens.total, paging)


def followed_aggregates() -> list[tuple[str, Collection, int]]:
    """Each of the workspace's aggregates by name, with how many tokens have pulled it."""
    followers = select(func.count()).select_from(Follower).join(Token)
    followers = followers.where(Follower.collection_id == Collection.id, _is_usable())
    query = (
        select(Connector.slug, Collection, followers.scalar_subquery())
        .join(Connector, Connector.id == Collection.connector_id)
        .where(Connector.workspace_id == current_workspace_id())
        .order_by(Connector.slug, Collection.resource_type)
    )
    return [
        (aggregate_name(slug, collection.resource_type), collection, count)
        for slug, collection, count in db.session.execute(query)
    ]


def starved_tokens(
    connector: Connector, resource_type: str, rules: AttributeRules
) -> StarvedTokens:
    name = aggregate_name(connector.slug, resource_type)
    query = select(Token).where(_is_usable(), Token.aggregates.contains([{"name": name}]))
    starved = StarvedTokens([], [])
    for token in db.session.scalars(query.order_by(Token.name)):
        sight = _sights(token)[name]
        if sight.owner and sight.loses_owner_to(rules):
            starved.of_owner.append((sight.owner.attribute, token.name))
        if sight.loses_status_to(rules):
            starved.of_status.append((sight.except_status, token.name))
    return starved


def _is_usable() -> ColumnElement[bool]:
    unexpired = Token.expires_at.is_(None) | (Token.expires_at > now())
    return (Token.workspace_id == current_workspace_id()) & Token.revoked_at.is_(None) & unexpired


def _pulls_by(token_ids: list[UUID]) -> Select[Follower, Collection, str]:
    return (
        select(Follower, Collection, Connector.slug)
        .join(Collection, Collection.id == Follower.collection_id)
        .join(Connector, Connector.id == Collection.connector_id)
        .where(Follower.token_id.in_(token_ids))
    )


def _rules_by_aggregate() -> dict[str, AttributeRules]:
    query = (
        select(Connector.slug, SyncConfig.resource_type, SyncConfig.attribute_rules)
        .join(Connector, Connector.id == SyncConfig.connector_id)
        .where(Connector.workspace_id == current_workspace_id(), SyncConfig.attribute_rules != {})
    )
    return {
        aggregate_name(slug, resource_type): AttributeRules.model_validate(rules)
        for slug, resource_type, rules in db.session.execute(query)
    }


def _sights(token: Token) -> dict[str, Sight]:
    """By the name of each aggregate that it is granted."""
    return {grant["name"]: Sight.granted(grant, token.subject) for grant in token.aggregates or ()}


def _followings(
    token: Token,
    pulls: dict[str, Standing],
    backlogs: dict[Standing, Backlog],
    rules: dict[str, AttributeRules],
) -> list[Following]:
    sights = _sights(token) or dict.fromkeys(pulls, Sight())
    return [
        Following(
            name,
            sight,
            has_lost_status=name in rules and sight.loses_status_to(rules[name]),
            pulled_at=pulls[name].follower.pulled_at if name in pulls else None,
            backlog=backlogs[pulls[name]] if name in pulls else None,
        )
        for name, sight in sorted(sights.items())
    ]
