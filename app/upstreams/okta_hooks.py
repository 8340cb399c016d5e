"""Okta's event hooks. They repeat and arrive out of order, so they only say what to fetch again."""

from typing import Any

from app.records.record import GROUP, USER, usable_id
from app.upstreams.http.reply import pick

_RESOURCE_TYPES = {"user": USER, "usergroup": GROUP}


def records_to_fetch(body: Any) -> list[tuple[str, str]]:
    """The (resource type, external id) pairs that a hook's parsed body names, each once.

    Anything unreadable, or about something that is not mirrored, is passed over.
    """
    events = _as_list(pick(body, "data", "events"))
    pairs = (_pair(target) for event in events for target in _as_list(pick(event, "target")))
    return list(dict.fromkeys(pair for pair in pairs if pair))


def _pair(target: Any) -> tuple[str, str] | None:
    kind, external_id = pick(target, "type"), usable_id(pick(target, "id"))
    resource_type = _RESOURCE_TYPES.get(kind.lower()) if isinstance(kind, str) else None
    return (resource_type, external_id) if resource_type and external_id else None


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []
