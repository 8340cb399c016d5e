"""How templates write times, numbers and addresses."""

import json
import re
from collections.abc import Iterable
from datetime import UTC, datetime, tzinfo
from typing import Any
from urllib.parse import quote, urlencode

from flask import Flask, request
from markupsafe import Markup, escape

from app.core import text
from app.core.clock import iso, now
from app.core.text import storable
from app.mirror.models import Collection

# Each unit, its seconds, and how many of it there must be before it is used.
_UNITS = (("day", 86400, 2), ("hour", 3600, 1), ("minute", 60, 1), ("second", 1, 0))

# No inline style, script or eval, for the Content-Security-Policy; no pages kept in the browser.
_HTMX_CONFIG = {
    "allowEval": False,
    "allowScriptTags": False,
    "includeIndicatorStyles": False,
    "attributesToSettle": [],
    "defaultSettleDelay": 0,
    "historyCacheSize": 0,
    "refreshOnHistoryMiss": True,
    "responseHandling": [
        {"code": "204", "swap": False},
        {"code": "2..|422", "swap": True},
        {"code": "...", "swap": False, "error": True},
    ],
}


def number(value: int) -> str:
    return f"{value:,}"


def counted(count: int, noun: str, several: str | None = None) -> str:
    """`noun` may be a resource type."""
    return text.counted(count, noun.replace("_", " "), several or plural(noun))


def held_in_words(removals: int, changes: int) -> str:
    """Such as "3 removals and 1 change". Empty if both are 0."""
    counts = ((removals, "removal"), (changes, "change"))
    return " and ".join(counted(count, noun) for count, noun in counts if count)


def span(seconds: float) -> str:
    unit, size = next((unit, size) for unit, size, least in _UNITS if seconds >= size * least)
    return counted(int(seconds // size), unit)


def relative_time(instant: datetime) -> str:
    ahead = (instant - now()).total_seconds()
    if abs(ahead) < 5:
        return "in a moment" if ahead > 1 else "just now"
    return f"in {span(ahead)}" if ahead > 0 else f"{span(-ahead)} ago"


def in_zone(instant: datetime, zone: tzinfo = UTC) -> str:
    """For where the page names the zone. Elsewhere, the browser gives its own local time."""
    local = instant.astimezone(zone)
    return f"{local.day} {local:%b %Y, %H:%M:%S}"


def duration(milliseconds: float) -> str:
    if milliseconds < 1000:
        return f"{milliseconds:.0f} ms"
    if milliseconds < 60_000:
        return f"{milliseconds / 1000:.1f} s"
    minutes, seconds = divmod(int(milliseconds / 1000), 60)
    return f"{minutes} min {seconds} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def json_text(value: Any, indent: int | None = 2) -> str:
    """Unlike `tojson`, for reading: letters stay as they are, and the template escapes it."""
    try:
        return storable(json.dumps(value, indent=indent, ensure_ascii=False))
    except RecursionError:
        return "(nested too deeply to show)"


def prose(text: str) -> Markup:
    """Sets what stands between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def plural(resource_type: str) -> str:
    noun = resource_type.replace("_", " ")
    if re.search(r"[^aeiou]y$", noun):
        return noun[:-1] + "ies"
    if re.search(r"(ss|x|ch|sh|us)$", noun):
        return noun + "es"
    return noun if noun.endswith("s") else noun + "s"


def type_choices(collections: Iterable[Collection]) -> list[tuple[str, str]]:
    types = sorted({collection.resource_type for collection in collections})
    return [("", "All types"), *((name, plural(name).capitalize()) for name in types)]


def this_url(**changes: object) -> str:
    """The current address with some parameters changed. None removes one."""
    parameters = {**request.args, **changes}
    query = urlencode({name: value for name, value in parameters.items() if value is not None})
    return quote(request.script_root + request.path) + (f"?{query}" if query else "")


def init_formatting(app: Flask) -> None:
    app.jinja_env.trim_blocks = app.jinja_env.lstrip_blocks = True
    of_times = (duration, in_zone, iso, relative_time, span)
    for template_filter in (*of_times, counted, json_text, number, plural, prose):
        app.add_template_filter(template_filter)
    app.jinja_env.globals.update(
        held_in_words=held_in_words,
        htmx_config=_HTMX_CONFIG,
        now=now,
        this_url=this_url,
        type_choices=type_choices,
    )
