"""Tells event streams to look at a workspace's collections again."""

from uuid import UUID

from app.core.redis_store import prefixed, redis_client, tolerating_redis_outage


def changes_channel() -> str:
    return prefixed("syncstead:changes")


def announce_change(workspace_id: UUID) -> None:
    with tolerating_redis_outage("wake event streams"):
        redis_client().publish(changes_channel(), str(workspace_id))
