"""Python values, as the query routes spell them."""

import json
import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from types import EllipsisType

Parameter = str | int | datetime | timedelta | Iterable[str] | None

_BATCH_ITEMS = 1000
# The server takes 1 MB. This leaves room for the rest of the body.
_BATCH_BYTES = 990_000


def quote(value: str | float | bool) -> str:
    """The value as a filter spells it, quotes included: `f"displayName eq {quote(name)}"`."""
    if not isinstance(value, str | int | float):
        raise TypeError(f"A filter takes text, a number or a boolean, not {type(value).__name__}.")
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def connector_path(connector: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]+", connector):
        raise ValueError(f"{connector!r} is neither a connector's slug nor its id.")
    return f"/api/connectors/{connector}"


def query_of(**parameters: Parameter) -> dict[str, str]:
    """Leaves None out. The server ignores some empty parameters, and would answer "everyone"."""
    query = {name: _spelled(value) for name, value in parameters.items() if value is not None}
    for name, text in query.items():
        # A search box starts empty.
        if name != "q" and not text.strip():
            raise ValueError(f"{name} is empty.")
    return query


def repeated(**parameters: str | Iterable[str] | None) -> dict[str, list[str]]:
    """As `query_of`, for those that take one value or several."""
    query = {
        name: [value] if isinstance(value, str) else list(value)
        for name, value in parameters.items()
        if value is not None
    }
    for name, texts in query.items():
        if not texts or not all(text.strip() for text in texts):
            raise ValueError(f"{name} is empty.")
    return query


def unless_left_out(name: str, value: str | EllipsisType | None) -> str | None:
    """None is what a missing claim or setting gives, and must not come to mean "everyone"."""
    if value is None:
        raise ValueError(f"{name} is None. Leave it out to set no condition.")
    return None if isinstance(value, EllipsisType) else value


def batches(values: Iterable[str]) -> Iterator[list[str]]:
    """Each distinct value once, in lists that one lookup can carry."""
    batch: list[str] = []
    batch_bytes = 0
    for value in dict.fromkeys(values):
        size = len(json.dumps(value)) + len(", ")
        if batch and (len(batch) == _BATCH_ITEMS or batch_bytes + size > _BATCH_BYTES):
            yield batch
            batch, batch_bytes = [], 0
        batch.append(value)
        batch_bytes += size
    if batch:
        yield batch


def _spelled(value: Parameter) -> str:
    if isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise ValueError("A datetime needs a time zone.")
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"{int(value.total_seconds())}s"
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(value)
    return str(value)
