"""Changed fields under the labels that their forms give them, with their values in words."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any, NamedTuple

from pydantic.alias_generators import to_snake
from wtforms.fields.core import UnboundField

from app.collections.columns import ColumnMapping
from app.dashboard.collections.config_forms import PRESETS, ConfigForm
from app.dashboard.connectors.setting_fields import declared_settings, without_references
from app.dashboard.formatting import json_text, plural
from app.mirror.log.change_types import IN_WORDS
from app.ops.alerts.events import EVENTS
from app.upstreams.registry import UPSTREAMS

_LONGEST_IN_A_SENTENCE = 80
_BLANKS: tuple[Any, ...] = (None, "", [])
_THRESHOLDS = ("warningAfter", "outdatedAfter", "criticalAfter")
# The checkbox that stands for a whole field, which is null while that is not ticked.
_SWITCHES = {"removalGuard": "guarded", "stalenessThresholds": "watched"}
# These forms are written by hand in their templates.
_EDITORS = {
    "attributeRules.exclude": "Attributes that are never kept",
    "attributeRules.only": "Attributes that are the only ones kept",
    "profileMapping.active.from": "Profile mapping › Status attribute",
    "profileMapping.active.true": "Profile mapping › Values that mean Active",
    "profileMapping.active.false": "Profile mapping › Values that mean Inactive",
}


class Label(NamedTuple):
    text: str
    # What the form calls a value.
    say: Callable[[str], str] = str


Labeller = Callable[[str], Label]


@dataclass(frozen=True)
class Change:
    label: str
    # None where it was not set. Lists have `added` and `removed` besides.
    old: str | None = None
    new: str | None = None
    added: str = ""
    removed: str = ""
    # "turned on", "replaced" and the like, for a change that has no values to show.
    verb: str | None = None

    @property
    def is_long(self) -> bool:
        texts = (self.old or "", self.new or "")
        return any(len(text) > _LONGEST_IN_A_SENTENCE or "\n" in text for text in texts)


def worded_changes(meta: Mapping[str, Any], label_of: Labeller) -> list[Change]:
    verbs = dict.fromkeys(meta.get("secretsAdded", ()), "set")
    verbs |= dict.fromkeys(meta.get("secretsRemoved", ()), "removed")
    found: list[Change] = []
    for change in meta["changed"]:
        path = change["field"]
        if "new" in change:
            leaves = _leaves(path, change["old"], change["new"])
            found += [_change(label_of(leaf), old, new) for leaf, old, new in leaves]
        else:
            found.append(Change(label_of(path).text, verb=verbs.get(path, "replaced")))
    return found


def worded_values(values: Mapping[str, Any], label_of: Labeller) -> list[tuple[str, str]]:
    """Each label and value, for an entry that has no old values."""
    return [
        (label_of(leaf).text, text)
        for path, value in values.items()
        for leaf, _, new in _leaves(path, None, value)
        if (text := _in_words(new, label_of(leaf)))
    ]


def plain_label(path: str) -> Label:
    """For a name that no form knows: `costCenter` reads "Cost center"."""
    words = (to_snake(name).replace("_", " ").capitalize() for name in path.split("."))
    return Label(" › ".join(words))


def connector_label(connector_type: str | None, path: str) -> Label:
    within, *names = path.split(".")
    if within != "settings" or not names:
        return plain_label(path)
    titles = _setting_titles(connector_type)
    if len(names) == 3 and (title := titles.get(f"{names[0]}.*.{names[2]}")):
        return Label(f"{plural(names[1]).capitalize()} › {title}")
    name = ".".join(names)
    return Label(titles[name]) if name in titles else plain_label(name)


def config_label(path: str) -> Label:
    within, _, name = path.partition(".")
    if path in _EDITORS:
        return Label(_EDITORS[path])
    if within == "profileMapping":
        return Label(f"Profile mapping › {name}")
    if within == "columns":
        column = ColumnMapping.model_fields.get(to_snake(name))
        return Label(f"Columns › {(column and column.title) or 'Kept as attributes'}")
    field = getattr(ConfigForm, _SWITCHES.get(path) or to_snake(name or within), None)
    if not isinstance(field, UnboundField):
        return plain_label(path)
    text = f"{config_label(within).text} › " if name and within in _SWITCHES else ""
    choices = {choice.value: choice.label for choice in field.kwargs.get("choices", ())}
    if path in ("cronSchedule", "fullCronSchedule"):
        choices = PRESETS
    return Label(text + field.args[0], lambda value: choices.get(value, value))


def destination_label(path: str) -> Label:
    if path == "events":
        return Label("Send an alert when", lambda name: f"“{EVENTS.get(name, name)}”")
    return Label("Address") if path == "url" else plain_label(path)


def subscription_label(path: str) -> Label:
    if path == "types":
        return Label("Send a change when", lambda t: f"“{IN_WORDS[t]}”" if t in IN_WORDS else t)
    return Label("Address") if path == "url" else plain_label(path)


def share_label(path: str) -> Label:
    if path == "expiresAt":
        return Label("Last day", last_day)
    return Label("Collections", plural) if path == "resourceTypes" else plain_label(path)


def last_day(expires_at: str) -> str:
    """A share that ends at midnight has the day before as its last."""
    return f"{datetime.fromisoformat(expires_at).astimezone(UTC) - timedelta.resolution:%Y-%m-%d}"


@cache
def _setting_titles(connector_type: str | None) -> dict[str, str]:
    """By path. `*` stands for a resource type."""
    if connector_type not in UPSTREAMS:
        return {}
    schema = without_references(UPSTREAMS[connector_type].settings_model.model_json_schema())
    settings = list(declared_settings(schema))
    for mapping in [setting for setting in settings if setting.entry_schema]:
        settings += declared_settings(mapping.entry_schema or {}, (*mapping.path, "*"))
    return {".".join(setting.path): setting.title for setting in settings}


def _leaves(path: str, old: Any, new: Any) -> Iterator[tuple[str, Any, Any]]:
    """Splits a value that a form spreads over several fields. Blanks are all alike."""
    if path in _SWITCHES and not (old and new):
        yield path, bool(old), bool(new)
        if not new:
            return
    if path == "stalenessThresholds":
        old, new = (dict(zip(_THRESHOLDS, value or (), strict=False)) for value in (old, new))
    if isinstance(old, dict) or isinstance(new, dict):
        old, new = old or {}, new or {}
        for name in old | new:
            if old.get(name) != new.get(name):
                yield from _leaves(f"{path}.{name}", old.get(name), new.get(name))
    elif old not in _BLANKS or new not in _BLANKS:
        yield path, old, new


def _change(label: Label, old: Any, new: Any) -> Change:
    if isinstance(old, bool) or isinstance(new, bool):
        return Change(label.text, verb="turned on" if new else "turned off")
    added = removed = None
    if isinstance(old, list) and isinstance(new, list):
        added, removed = _in_words(_only_in(new, old), label), _in_words(_only_in(old, new), label)
    texts = _in_words(old, label), _in_words(new, label)
    return Change(label.text, *texts, added or "", removed or "")


def _only_in(items: list[Any], others: list[Any]) -> list[Any]:
    known = set(map(repr, others))
    return [item for item in items if repr(item) not in known]


def _in_words(value: Any, label: Label) -> str | None:
    if value in _BLANKS:
        return None
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list):
        return ", ".join(_in_words(item, label) or "(blank)" for item in value)
    return label.say(value) if isinstance(value, str) else json_text(value, None)
