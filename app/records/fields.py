"""Names of a resource's fields, such as `attributes."Cost Center"`, and a choice among them."""

import json
import re
from collections.abc import Iterable
from typing import Any

from orjson import Fragment

from app.core import json_codec
from app.core.text import is_storable
from app.records.attribute_paths import Path
from app.records.letter_case import caseless
from app.records.profiles.mapping import STANDARD_FIELDS

QUOTED = r'"(?:[^"\\]|\\.)*"'
_BARE = r"[\w-]+"
_NAME = f"(?:{_BARE}|{QUOTED})"
PATH = rf"{_NAME}(?:\.{_NAME})*"

MOST_FIELDS = 100
_CONTAINERS = ("attributes", "profile")
_TOP_LEVEL = (
    *("id", "connectorId", "resourceType", "externalId", "displayName", "email"),
    *("syncHash", "staleSince", "syncedAt", "createdAt", "updatedAt", *_CONTAINERS),
)
_TOP_LEVEL_SPELLINGS = {name.lower(): name for name in _TOP_LEVEL}
_PROFILE_SPELLINGS = {name.lower(): name for names in STANDARD_FIELDS.values() for name in names}

# By a name in any letter case: what is chosen within it, or None for all of it.
_Tree = dict[str, "_Tree | None"]


def unquoted(text: str) -> str:
    """Like every function here that reads a text, it raises ValueError with words for people."""
    try:
        value: str = json.loads(text, strict=False)
    except ValueError:
        raise ValueError("a backslash in quotes must be doubled, or begin a JSON escape") from None
    if not is_storable(value):
        raise ValueError("a text must not hold a NUL or a lone surrogate")
    return value


def names_in(text: str) -> Path:
    if not re.fullmatch(PATH, text):
        raise ValueError(
            f"{text or 'an empty text'} is no field's name. A name with other characters than "
            'letters, digits, _ and - goes in double quotes, as in attributes."Cost Center"'
        )
    return tuple(unquoted(name) if name[0] == '"' else name for name in re.findall(_NAME, text))


def parse_field(text: str) -> Path:
    """Gives Syncstead's own names their usual spelling."""
    first, *rest = names_in(text.strip())
    top = _TOP_LEVEL_SPELLINGS.get(first.lower())
    if top is None:
        standard = _PROFILE_SPELLINGS.get(first.lower())
        meant = f"profile.{standard}" if standard else f"attributes.{text.strip()}"
        raise ValueError(f"there is no field {field_name((first,))}. Did you mean {meant}?")
    if rest and top not in _CONTAINERS:
        raise ValueError(f"{top} has no fields within it")
    if rest and top == "profile":
        rest[0] = _PROFILE_SPELLINGS.get(rest[0].lower(), rest[0])
    return (top, *rest)


def field_name(path: Path) -> str:
    return ".".join(
        name if re.fullmatch(_BARE, name) else json.dumps(name, ensure_ascii=False) for name in path
    )


def value_at(value: Any, path: Path) -> Any:
    """Names count in any letter case. Where a list is on the way, it gives a list."""
    if not path:
        return value
    if isinstance(value, Fragment):
        value = json_codec.loads(json_codec.dumps(value))
    if isinstance(value, list):
        return [found for item in value if (found := value_at(item, path)) is not None] or None
    if not isinstance(value, dict):
        return None
    name = path[0]
    if name not in value:
        name = next((other for other in value if caseless(other) == caseless(name)), name)
    return value_at(value.get(name), path[1:])


class Fields:
    """Some fields, each with all that is within it. Names count in any letter case."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.paths = tuple(dict.fromkeys(paths))
        self._tree: _Tree = {}
        for path in sorted(self.paths, key=len, reverse=True):
            *above, last = map(caseless, path)
            level = self._tree
            for name in above:
                level = level.setdefault(name, {})  # type: ignore[assignment]
            level[last] = None

    @classmethod
    def parse(cls, text: str) -> "Fields":
        """From names between commas."""
        names = [name for name in re.findall(f"(?:{QUOTED}|[^,])+", text) if name.strip()]
        if not 0 < len(names) <= MOST_FIELDS:
            raise ValueError(f"must name 1 to {MOST_FIELDS} fields, between commas")
        return cls(map(parse_field, names))

    @property
    def names(self) -> list[str]:
        return [field_name(path) for path in self.paths]

    def covers(self, path: Path) -> bool:
        """Whether all of that field is chosen."""
        return self._chosen_within(path) is None

    def touches(self, path: Path) -> bool:
        """Whether any of that field is chosen."""
        return self._chosen_within(path) != {}

    def pick(self, document: dict[str, Any]) -> dict[str, Any]:
        """From a presented resource, whose attributes and profile may still be JSON text."""
        picked = {}
        for name, value in document.items():
            if (within := self._tree.get(name.lower(), {})) is None:
                picked[name] = value
            elif within:
                picked[name] = _picked(json_codec.loads(json_codec.dumps(value)), within) or {}
        return picked

    def pick_within(self, path: Path, value: Any) -> Any:
        """What is chosen of that field's value; None if nothing is."""
        within = self._chosen_within(path)
        return value if within is None else _picked(value, within)

    def _chosen_within(self, path: Path) -> _Tree | None:
        level: _Tree | None = self._tree
        for name in path:
            level = None if level is None else level.get(caseless(name), {})
        return level


def _picked(value: Any, tree: _Tree) -> Any:
    """None where nothing is left, since even an empty object would show that something is there."""
    if isinstance(value, list):
        return [kept for item in value if (kept := _picked(item, tree))] or None
    if not isinstance(value, dict):
        return None
    picked = {}
    for name, inner in value.items():
        if (within := tree.get(caseless(name), {})) is None:
            picked[name] = inner
        elif within and (kept := _picked(inner, within)):
            picked[name] = kept
    return picked or None
