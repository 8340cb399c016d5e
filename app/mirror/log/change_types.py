"""The types of change."""

from typing import Literal, get_args

LoggedType = Literal[
    "resource.created",
    "resource.updated",
    "resource.stale",
    "resource.restored",
    "resource.deleted",
    "user.deactivated",
    "user.activated",
    "membership.added",
    "membership.removed",
    "collection.loaded",
    "collection.deleted",
]
# These are worked out for each subscription's groups, and are not in the log.
AccessType = Literal["access.granted", "access.revoked"]
ChangeType = Literal[LoggedType, AccessType]

LOGGED_TYPES: tuple[str, ...] = get_args(LoggedType)
ACCESS_TYPES: tuple[str, ...] = get_args(AccessType)

CREATED, UPDATED, STALE, RESTORED, DELETED = LOGGED_TYPES[:5]
DEACTIVATED, ACTIVATED, ADDED, REMOVED, COLLECTION_LOADED, COLLECTION_DELETED = LOGGED_TYPES[5:]
GRANTED, REVOKED = ACCESS_TYPES

IN_WORDS = {
    CREATED: "A resource is created",
    UPDATED: "A resource is updated",
    STALE: "A resource goes stale",
    RESTORED: "A stale resource returns",
    DELETED: "A resource is deleted",
    DEACTIVATED: "A user is deactivated, goes stale or is deleted",
    ACTIVATED: "A user is live and active again",
    ADDED: "A group gains a direct member",
    REMOVED: "A group loses a direct member",
    COLLECTION_LOADED: "A collection is loaded for the first time",
    COLLECTION_DELETED: "A collection is deleted",
    GRANTED: "A user gains one of the groups, by any path",
    REVOKED: "A user loses one of the groups, by any cause",
}
