"""What each scope and each dashboard role allows."""

from collections.abc import Iterable

READ = "connector:read"
UPDATE = "connector:update"
ADMIN = "admin"
PUSH = "connector_write"
FEED = "feed"

_INCLUDED = {
    READ: {READ, FEED},
    UPDATE: {UPDATE, READ, FEED},
    ADMIN: {ADMIN, UPDATE, READ, PUSH, FEED},
    PUSH: {PUSH},
    FEED: {FEED},
}
SCOPES = tuple(_INCLUDED)

ROLE_SCOPES = {"viewer": READ, "operator": UPDATE, "admin": ADMIN}
ROLES = tuple(ROLE_SCOPES)


def allows(held: Iterable[str], needed: str) -> bool:
    return any(needed in _INCLUDED.get(scope, ()) for scope in held)


def role_allows(role: str, needed: str) -> bool:
    return allows([ROLE_SCOPES[role]], needed)
