"""Which changes are asked for. All of it is in the address."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from uuid import UUID

from flask import request, url_for

from app.dashboard.change_log.news import MEMBERSHIP_TYPES
from app.dashboard.forms import argument
from app.mirror.log.change_types import IN_WORDS, LOGGED_TYPES
from app.mirror.read.changes.places import END, Place

_EITHER_WAY = "membership"
TYPE_CHOICES = {
    "": "Any change",
    _EITHER_WAY: "Someone joins or leaves a group",
    **{name: IN_WORDS[name] for name in LOGGED_TYPES},
}
_PLACE = re.compile(r"([0-9]{1,18})(?:-([0-9]{1,18}))?")


@dataclass(frozen=True)
class Question:
    # Such as `hr.user`.
    collection: str
    type: str
    since: date | None
    resource_id: UUID | None
    # The page begins here. None is the newest, which follows the log.
    before: Place | None

    @classmethod
    def requested(cls) -> "Question":
        """What cannot be read is left out; see `unread_filters`."""
        place = _PLACE.fullmatch(argument("before"))
        return cls(
            argument("collection"),
            argument("type") if argument("type") in TYPE_CHOICES else "",
            request.args.get("since", type=date.fromisoformat),
            request.args.get("resource", type=UUID),
            Place(int(place[1]), int(place[2] or END)) if place else None,
        )

    def unread_filters(self) -> list[str]:
        """What this request would have had to give, for each filter that is left out."""
        read = {
            "type": (self.type, "one of the types above"),
            "since": (self.since, "a day such as 2026-11-30"),
            "resource": (self.resource_id, "a resource's UUID"),
            "before": (self.before, "as a link on this page gave it"),
        }
        return [
            f"{name} must be {form}"
            for name, (value, form) in read.items()
            if argument(name) and not value
        ]

    @property
    def types(self) -> tuple[str, ...] | None:
        if self.type == _EITHER_WAY:
            return MEMBERSHIP_TYPES
        return (self.type,) if self.type else None

    @property
    def start(self) -> datetime | None:
        return datetime.combine(self.since, time(), UTC) if self.since else None

    @property
    def is_narrowed(self) -> bool:
        return any((self.collection, self.type, self.since, self.resource_id))

    def address(self, before: Place | None = None) -> str:
        return self._address(self.collection, self.resource_id, before)

    def about(self, resource_id: UUID | str | None) -> str:
        """In any collection, since a user's memberships are changes of the groups."""
        return self._address("", resource_id, None)

    def _address(self, collection: str, resource: UUID | str | None, before: Place | None) -> str:
        return url_for(
            "dashboard.change_log.index",
            collection=collection or None,
            type=self.type or None,
            since=self.since,
            resource=resource,
            before=before and "-".join(str(part) for part in before if part != END),
        )
