"""The short-lived feed token of a trial. An admin has at most one, so that they do not pile up."""

from datetime import timedelta
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, select

from app.accounts.models import Token
from app.accounts.permissions import FEED
from app.accounts.tokens import NewToken, create_token, revoke_token
from app.connectors.models import Connector
from app.core.clock import now
from app.core.database import action, current_workspace_id, db, lock_named
from app.feed.aggregates import aggregate_name, current_catalog
from syncstead_client.access import FLAG, MEMBERSHIP, ORG_UNITS, PROFILE, ROLE

_LIFETIME = timedelta(hours=1)
_NAME_PREFIX = "Try a device: "
_LONGEST_NAME = 200


@action()
def begin_trial(connector: Connector, subject: str, admin_email: str) -> NewToken:
    """Revokes this admin's earlier token, and any that a closed browser has left to expire."""
    name = (_NAME_PREFIX + admin_email)[:_LONGEST_NAME]
    _revoke_trials((Token.name == name) | (Token.expires_at <= now()))
    return create_token(
        {
            "name": name,
            "scopes": [FEED],
            "subject": subject,
            "aggregates": _grants(connector),
            "expiresAt": now() + _LIFETIME,
        }
    )


@action()
def end_trial(token_id: UUID) -> None:
    """Does nothing if it has ended already."""
    _revoke_trials(Token.id == token_id)


def _grants(connector: Connector) -> list[dict[str, Any]]:
    own_memberships = {
        "name": aggregate_name(connector.slug, MEMBERSHIP),
        "ownerAttribute": "userId",
        "exceptStatus": ["invited"],
    }
    others = (aggregate_name(connector.slug, kind) for kind in (ROLE, ORG_UNITS, PROFILE, FLAG))
    existing = current_catalog().heads
    return [own_memberships, *({"name": name} for name in others if name in existing)]


def _revoke_trials(condition: ColumnElement[bool]) -> None:
    # Two trials that begin together would each miss the other's token.
    lock_named(f"device trials of {current_workspace_id()}")
    trials = select(Token.id).where(
        Token.workspace_id == current_workspace_id(),
        Token.revoked_at.is_(None),
        Token.name.startswith(_NAME_PREFIX),
        # Someone may have given a lasting token such a name.
        Token.expires_at <= Token.created_at + _LIFETIME,
    )
    for token_id in db.session.scalars(trials.where(condition)).all():
        revoke_token(token_id)
