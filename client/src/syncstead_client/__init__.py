"""A local replica of a Syncstead change feed that answers permission checks offline."""

from syncstead_client.access import Decision
from syncstead_client.errors import (
    Refused,
    ReplicaError,
    UnknownAggregate,
    Unreachable,
    Wiped,
)
from syncstead_client.freshness import Freshness
from syncstead_client.replica import Replica

__all__ = [
    "Decision",
    "Freshness",
    "Refused",
    "Replica",
    "ReplicaError",
    "UnknownAggregate",
    "Unreachable",
    "Wiped",
]
