"""Syncstead for applications: `Client` asks the server, and `Replica` answers from a local copy."""

from syncstead_client.access import Decision
from syncstead_client.answers import Lookup, Membership, MirrorFreshness
from syncstead_client.changes import Changes
from syncstead_client.client import Client
from syncstead_client.errors import (
    ActiveUnknown,
    Busy,
    CursorStale,
    InvalidLicense,
    MembersUnknown,
    Refused,
    ReplicaError,
    SyncsteadError,
    Unavailable,
    UnknownAggregate,
    Unreachable,
    Wiped,
)
from syncstead_client.freshness import Freshness
from syncstead_client.parameters import quote
from syncstead_client.replica import Replica
from syncstead_client.results import Results

__all__ = [
    "ActiveUnknown",
    "Busy",
    "Changes",
    "Client",
    "CursorStale",
    "Decision",
    "Freshness",
    "InvalidLicense",
    "Lookup",
    "MembersUnknown",
    "Membership",
    "MirrorFreshness",
    "Refused",
    "Replica",
    "ReplicaError",
    "Results",
    "SyncsteadError",
    "Unavailable",
    "UnknownAggregate",
    "Unreachable",
    "Wiped",
    "quote",
]
