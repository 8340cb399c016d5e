"""The form for a connector of any kind. Each field is named by its setting's path in the API."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from flask import request
from flask_wtf import FlaskForm
from wtforms import BooleanField, Field, RadioField, StringField

from app.connectors.models import Connector
from app.core.errors import FieldProblem, Invalid
from app.dashboard.connectors.setting_fields import Setting, declared_settings, without_references
from app.dashboard.forms import labelled
from app.dashboard.sending.versions import Value, secret_value, values_of
from app.upstreams.base import Upstream
from app.upstreams.http.credentials import CredentialSettings

_MOST_ENTRIES = 50
_NO_CREDENTIALS = "none"


@dataclass(frozen=True)
class Entry:
    """One resource type of a setting such as `resources`. `name` is its type field's."""

    mapping: Setting
    name: str
    settings: Sequence[Setting]


class ConnectorForm:
    def __init__(
        self, kind: type[Upstream[Any]], connector: Connector | None = None, as_stored: bool = False
    ) -> None:
        """With `as_stored`, it ignores what the request has sent."""
        self.kind = kind
        self._is_submitted = request.method == "POST" and not as_stored
        self.stored = connector.settings_in_effect if connector else {}
        schema = without_references(kind.settings_model.model_json_schema())
        declared = list(declared_settings(schema))
        self.settings = [setting for setting in declared if not setting.entry_schema]
        self.mappings = [setting for setting in declared if setting.entry_schema]
        self.ways = self._ways_to_sign_in()
        self.entries: list[Entry] = []
        fields = self._own_fields(connector) | self._setting_fields()
        for mapping in self.mappings:
            fields |= self._entry_fields(mapping)
        self.fields = type("Fields", (FlaskForm,), fields)(
            request.form if self._is_submitted else None
        )
        for field in self.fields:
            # htmx finds the secrets that it keeps in place by a CSS selector, which a dot breaks.
            field.id = field.label.field_id = field.id.replace(".", "-")

    def field(self, setting: Setting, within: str = "settings") -> Field:
        field: Field = self.fields[_name(within, setting)]
        return field

    def is_stored(self, setting: Setting) -> bool:
        return bool(self.stored.get(setting.path[0]))

    @property
    def general_settings(self) -> list[Setting]:
        credentials = [setting for way in self.ways.values() for setting in way]
        return [setting for setting in self.settings if setting not in credentials]

    def values(self) -> dict[str, Any]:
        """As a change of settings: None removes one, and a secret left out keeps its value."""
        values: dict[str, Any] = {setting.path[0]: None for setting in self.settings}
        chosen = self._chosen_way()
        for setting in (*self.general_settings, *chosen):
            value = setting.read(self.field(setting))
            if value is not None:
                _put(values, setting.path, value)
            elif setting.is_secret and not request.form.get(_name("remove", setting)):
                del values[setting.path[0]]
        return values | {mapping.path[0]: self._entry_values(mapping) for mapping in self.mappings}

    def stored_values(self, secrets: Mapping[str, str]) -> dict[str, Value]:
        """For a form that is made `as_stored`."""
        values = values_of(one for one in self.fields if not one.name.startswith("remove."))
        for entry in self.entries:
            for name in (_name(entry.name, setting) for setting in entry.settings):
                values[name] = replace(
                    values[name], label=f"{values[name].label} of {self.type_of(entry)}"
                )
        for setting in (setting for setting in self.settings if setting.is_secret):
            secret = secrets.get(setting.path[0])
            values[_name("settings", setting)] = secret_value(setting.title, secret)
        return values

    def located(self, problem: FieldProblem) -> FieldProblem:
        """The API names an entry by its resource type, and the form by its place."""
        for entry in self.entries:
            in_api = f"{_name('settings', entry.mapping)}.{self.type_of(entry)}"
            if f"{problem.field}.".startswith(f"{in_api}."):
                return FieldProblem(problem.field.replace(in_api, entry.name, 1), problem.message)
        return problem

    def type_of(self, entry: Entry) -> str:
        return str(self.fields[entry.name].data or "").strip()

    def _chosen_way(self) -> list[Setting]:
        """Left wholly blank, it would be saved as no credentials without anyone noticing."""
        way = self.ways.get(self.fields.way.data, []) if self.ways else []
        if way and not any(self.field(s).data or (s.is_secret and self.is_stored(s)) for s in way):
            raise Invalid.field(_name("settings", way[0]), "fill this in, or choose None")
        return way

    def _own_fields(self, connector: Connector | None) -> dict[str, Field]:
        fields: dict[str, Field] = {
            "name": StringField(
                "Name",
                default=connector.name if connector else None,
                description="What people here call this upstream.",
            ),
            "slug": StringField(
                "Slug",
                default=connector.slug if connector else None,
                description="Names it in the API and the change feed. "
                + ("Programs that use the old one will fail." if connector else "Made if blank."),
            ),
        }
        if self.ways:
            labels = {key: _way_label(way) for key, way in self.ways.items()}
            in_use = (key for key in self.ways if self.stored.get(key))
            fields["way"] = RadioField(
                "Credentials",
                choices=labelled(labels | {_NO_CREDENTIALS: "None"}),
                default=next(in_use, _NO_CREDENTIALS if connector else next(iter(labels))),
            )
        return fields

    def _setting_fields(self) -> dict[str, Field]:
        fields = {_name("settings", s): s.make_field(self.stored) for s in self.settings}
        for setting in self.general_settings:
            if setting.is_secret and self.is_stored(setting) and not setting.required:
                fields[_name("remove", setting)] = BooleanField("Remove the stored one")
        return fields

    def _ways_to_sign_in(self) -> dict[str, list[Setting]]:
        """The settings of each, by the name of its first."""
        model = self.kind.settings_model
        if not issubclass(model, CredentialSettings):
            return {}
        ways = {}
        for way in model.model_construct(base_url="").ways_to_sign_in():
            names = {*way, "scope"} if "clientId" in way else set(way)
            ways[next(iter(way))] = [s for s in self.settings if s.path[0] in names]
        return ways

    def _entry_fields(self, mapping: Setting) -> dict[str, Field]:
        stored = list((self.stored.get(mapping.path[0]) or {"user": {}}).items())
        settings = list(declared_settings(mapping.entry_schema or {}))
        prefix = _name("settings", mapping)
        submitted = self._is_submitted
        fields: dict[str, Field] = {}
        for place in _submitted_places(prefix) if submitted else range(len(stored)):
            resource_type, values = ("", {}) if submitted else stored[place]
            entry = Entry(mapping, f"{prefix}.{place}", settings)
            self.entries.append(entry)
            fields[entry.name] = StringField(
                "Resource type", default=resource_type, description="Such as user, group or device."
            )
            fields |= {_name(entry.name, s): s.make_field(values) for s in settings}
        return fields

    def _entry_values(self, mapping: Setting) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for entry in (entry for entry in self.entries if entry.mapping == mapping):
            resource_type = self.type_of(entry)
            if not resource_type or resource_type in entries:
                raise Invalid.field(entry.name, "give each entry a resource type of its own")
            entries[resource_type] = {}
            for setting in entry.settings:
                if (value := setting.read(self.field(setting, entry.name))) is not None:
                    _put(entries[resource_type], setting.path, value)
        return entries


def _name(within: str, setting: Setting) -> str:
    return ".".join((within, *setting.path))


def _put(values: dict[str, Any], path: Sequence[str], value: Any) -> None:
    for name in path[:-1]:
        values[name] = values.get(name) or {}
        values = values[name]
    values[path[-1]] = value


def _submitted_places(prefix: str) -> list[int]:
    pattern = re.compile(rf"{re.escape(prefix)}\.([0-9]{{1,4}})")
    kept = (name for name in request.form if name != request.form.get("drop"))
    places = sorted({int(found[1]) for name in kept if (found := pattern.fullmatch(name))})
    if request.form.get("add") == prefix:
        places.append(max(places, default=-1) + 1)
    return places[:_MOST_ENTRIES]


def _way_label(way: Sequence[Setting]) -> str:
    if any(setting.path[0] == "clientId" for setting in way):
        return "OAuth client credentials"
    return " and ".join(setting.title for setting in way).capitalize()
