"""What queries answer. A body of another shape raises, so it never passes for "no" or "nobody"."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self, TypeVar

from syncstead_client.transport import Json

T = TypeVar("T")


@dataclass(frozen=True)
class MirrorFreshness:
    """How the mirror stands against its upstream, for the worst collection that was read."""

    level: str
    last_success_at: datetime | None
    overdue_seconds: int

    @classmethod
    def read(cls, body: Any) -> Self:
        at = body["lastSuccessAt"]
        last_success_at = None if at is None else datetime.fromisoformat(at)
        return cls(_one(str, body["level"]), last_success_at, _one(int, body["overdueSeconds"]))


@dataclass(frozen=True)
class ResourcePage:
    data: list[Json]
    total: int
    next_cursor: str | None
    freshness: MirrorFreshness

    @classmethod
    def read(cls, body: Any) -> Self:
        """A server from before queries ignores filters. Its lists lack `nextCursor`, and fail."""
        return cls(
            _with_ids(body["data"]),
            _one(int, body["total"]),
            _optional(str, body["nextCursor"]),
            MirrorFreshness.read(body["freshness"]),
        )


@dataclass(frozen=True)
class ChangePage:
    data: list[Json]
    next_cursor: str
    complete: bool

    @classmethod
    def read(cls, body: Any) -> Self:
        return cls(
            _with_ids(body["data"]), _one(str, body["nextCursor"]), _one(bool, body["complete"])
        )


@dataclass(frozen=True)
class Lookup:
    # Live resources, each once.
    data: list[Json]
    # The external ids or addresses that no live resource has.
    missing: list[str]
    # None if nothing was asked for.
    freshness: MirrorFreshness | None

    @classmethod
    def read(cls, body: Any) -> Self:
        freshness = MirrorFreshness.read(body["freshness"])
        return cls(_with_ids(body["data"]), _many(str, body["missing"]), freshness)

    def __bool__(self) -> bool:
        return bool(self.data)


@dataclass(frozen=True)
class Membership:
    is_member: bool
    # The groups' external ids, from the member's own up to the one that was asked about.
    path: list[str]
    # None if the upstream does not say, or the token may not see it.
    active: bool | None
    freshness: MirrorFreshness

    @classmethod
    def read(cls, body: Any) -> Self:
        return cls(
            _one(bool, body["isMember"]),
            _many(str, body["path"]),
            _optional(bool, body.get("active")),
            MirrorFreshness.read(body["freshness"]),
        )

    def __bool__(self) -> bool:
        return self.is_member


def _with_ids(value: object) -> list[Json]:
    items = _many(dict, value)
    for item in items:
        _one(str, item["id"])
    return items


def _one(kind: type[T], value: object) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"expected {kind.__name__}, not {type(value).__name__}")
    return value


def _optional(kind: type[T], value: object) -> T | None:
    return None if value is None else _one(kind, value)


def _many(kind: type[T], value: object) -> list[T]:
    return [_one(kind, item) for item in _one(list, value)]
