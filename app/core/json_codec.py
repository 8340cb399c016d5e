"""JSON through orjson, with the standard library for what orjson would refuse or round."""

import json
from typing import Any

import orjson

_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"000000000")
_BEYOND_64_BITS = b"0" * 19


def loads(document: bytes | str) -> Any:
    """Parse JSON exactly. Raises ValueError for anything that is not JSON."""
    data = document.encode(errors="surrogatepass") if isinstance(document, str) else document
    # orjson turns an integer beyond 64 bits into a float, and refuses a lone surrogate.
    if _BEYOND_64_BITS not in data.translate(_DIGITS_AS_ZERO):
        try:
            return orjson.loads(data)
        except orjson.JSONDecodeError:
            pass
    try:
        return json.loads(data)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def dumps(value: Any) -> bytes:
    """Compact JSON. Also writes UUIDs, datetimes and dataclasses."""
    try:
        return orjson.dumps(value, option=orjson.OPT_UTC_Z)
    except orjson.JSONEncodeError:
        return json.dumps(value, separators=(",", ":"), default=_as_plain_json).encode()


def canonical(value: Any) -> bytes:
    """Sorted keys, no whitespace, UTF-8. Raises UnicodeEncodeError for a lone surrogate."""
    try:
        return orjson.dumps(value, option=orjson.OPT_SORT_KEYS)
    except orjson.JSONEncodeError:
        text = json.dumps(
            value, sort_keys=True, separators=(",", ":"), ensure_ascii=False, allow_nan=False
        )
        return text.encode()


def _as_plain_json(value: Any) -> Any:
    return json.loads(orjson.dumps(value, option=orjson.OPT_UTC_Z))
