"""The form for a profile mapping. Each row is judged alone, so a mistake hides no other result."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from werkzeug.datastructures import MultiDict

from app.core.errors import Invalid
from app.core.validation import validate
from app.dashboard.forms import carried, lines_of
from app.dashboard.sending.versions import Value
from app.mirror.read.survey import ValueCount
from app.records.booleans import boolean_of
from app.records.profiles.mapping import (
    MAX_OWN_FIELDS,
    STANDARD_FIELDS,
    ProfileMapping,
    Status,
    status_key,
)
from app.records.profiles.statuses import meaning_of
from app.records.record import USER

_MEANINGS = {"true": True, "false": False}


@dataclass
class FieldRow:
    # The name of its input, and the start of its elements' ids.
    key: str
    name: str
    expression: str
    problem: str | None = None


@dataclass
class StatusRow:
    """Its count travels with the form, so that a tick needs no counting again."""

    count: ValueCount
    meaning: bool | None


@dataclass
class MappingForm:
    resource_type: str
    saved: ProfileMapping
    standard: list[FieldRow]
    own: list[FieldRow]
    # Its expression is the attribute that holds the status.
    active: FieldRow
    statuses: list[StatusRow]
    # Values that were typed in, by meaning.
    typed: dict[bool, list[str]] = field(default_factory=dict)

    @classmethod
    def showing(cls, resource_type: str, saved: ProfileMapping) -> "MappingForm":
        names, active = _standard_names(resource_type), saved.active
        own = [pair for pair in saved.expressions.items() if pair[0] not in names]
        own += [("", "")] * (MAX_OWN_FIELDS - len(own))
        lists = {True: active.true, False: active.false} if active else {}
        return cls(
            resource_type,
            saved,
            [FieldRow(name, name, saved.expressions.get(name, "")) for name in names],
            [FieldRow(f"own-{number}", *pair) for number, pair in enumerate(own)],
            FieldRow("active", "active", active.source if active else ""),
            [StatusRow(ValueCount(v, 0, 0), meaning) for meaning in lists for v in lists[meaning]],
        )

    @classmethod
    def sent(
        cls, resource_type: str, saved: ProfileMapping, sent: MultiDict[str, str]
    ) -> "MappingForm":
        def row(key: str, name: str) -> FieldRow:
            return FieldRow(key, name.strip(), sent.get(key, "").strip())

        counts = carried(sent.getlist("status"), tuple[Status | None, int, int])
        return cls(
            resource_type,
            saved,
            [row(name, name) for name in _standard_names(resource_type)],
            [row(f"own-{n}", sent.get(f"own-{n}-name", "")) for n in range(MAX_OWN_FIELDS)],
            row("active", "active"),
            [
                StatusRow(ValueCount(*count), _MEANINGS.get(sent.get(f"meaning-{number}", "")))
                for number, count in enumerate(counts)
            ],
            {meaning: lines_of(sent.get(f"more-{word}")) for word, meaning in _MEANINGS.items()},
        )

    @property
    def offers_active(self) -> bool:
        return self.resource_type == USER or self.saved.active is not None

    @property
    def errors(self) -> list[str]:
        return [row.problem for row in (self.active, *self.standard, *self.own) if row.problem]

    def values(self) -> dict[str, Value]:
        """By what they mean, since rows and ticks have no fixed place in the form."""
        rows = [*self.standard, *(row for row in self.own if row.name)]
        values = {f"field {row.name}": Value(row.name, [row.expression]) for row in rows}
        values["active"] = Value("Status attribute", [self.active.expression])
        for word, label in (("true", "Active values"), ("false", "Inactive values")):
            listed = self._active_fields()[word]
            words = list(map(str, listed))
            values[word] = Value(label, list(map(json.dumps, listed)), words, is_set=True)
        return values

    def take(self, changed: Mapping[str, list[str]]) -> None:
        """Puts values that are named as in `values` into the form."""
        for name, sent in changed.items():
            if name in _MEANINGS:
                self._take_statuses(_MEANINGS[name], list(map(json.loads, sent)))
            elif name == "active":
                self.active.expression = "".join(sent)
            else:
                self._take_field(name.removeprefix("field "), "".join(sent))

    def _take_field(self, name: str, expression: str) -> None:
        blank = (row for row in self.own if not (row.name or row.expression))
        named = (row for row in (*self.standard, *self.own) if row.name == name)
        if row := next(named, None) or next(blank, None):
            row.expression = expression
            row.name = name if expression or row in self.standard else ""

    def _take_statuses(self, meaning: bool, listed: list[Status]) -> None:
        keys = set(map(status_key, listed))
        self.typed.pop(meaning, None)
        self.statuses = [
            row
            for row in self._ticked()
            if row.meaning is not meaning and status_key(row.count.value) not in keys
        ] + [StatusRow(ValueCount(value, 0, 0), meaning) for value in listed]

    def show_values(self, held: Sequence[ValueCount]) -> None:
        """A ticked value keeps its tick and its spelling, also if no record holds it.

        A mapping replaces the usual words, so at first those are ticked as they were understood.
        """
        ticked = {status_key(row.count.value): row for row in self._ticked()}
        self.statuses, is_new = [], not ticked
        for count in sorted(held, key=lambda count: count.value is None):
            row = None if count.value is None else ticked.pop(status_key(count.value), None)
            spelled = count._replace(value=row.count.value) if row else count
            suggested = _usual_meaning(count.value) if is_new else None
            self.statuses.append(StatusRow(spelled, row.meaning if row else suggested))
        self.statuses += [
            StatusRow(ValueCount(row.count.value, 0, 0), row.meaning) for row in ticked.values()
        ]

    def sound_part(self) -> ProfileMapping:
        """The mapping of the rows that have no mistake. The others get their `problem`."""
        fields: dict[str, Any] = {}
        if self.active.expression:
            fields |= self._checked(self.active, self._active_fields())
        for row in self.standard:
            fields |= self._checked(row, row.expression) if row.expression else {}
        taken = set(STANDARD_FIELDS.get(self.resource_type, ()))
        for row in (row for row in self.own if row.name or row.expression):
            if not (row.name and row.expression):
                row.problem = "Give it both a name and an expression, or clear both."
            elif row.name in taken:
                row.problem = f"There is a row for {row.name} already."
            else:
                fields |= self._checked(row, row.expression)
            taken.add(row.name)
        return self._as_saved_if_alike(validate(ProfileMapping, fields))

    def _ticked(self) -> list[StatusRow]:
        return [r for r in self.statuses if r.meaning is not None and r.count.value is not None]

    def _active_fields(self) -> dict[str, Any]:
        return {"from": self.active.expression} | {
            word: [row.count.value for row in self._ticked() if row.meaning is meaning]
            + self.typed.get(meaning, [])
            for word, meaning in _MEANINGS.items()
        }

    def _checked(self, row: FieldRow, value: Any) -> dict[str, Any]:
        try:
            alone = validate(ProfileMapping, {row.name: value})
        except Invalid as error:
            row.problem = _sentence("This", error)
            return {}
        try:
            alone.require_fit_for(self.resource_type)
        except Invalid as error:
            row.problem = _sentence("The name", error)
            return {}
        return {row.name: value}

    def _as_saved_if_alike(self, mapping: ProfileMapping) -> ProfileMapping:
        """Values in another order are no reason to derive every profile again."""
        new, old = mapping.active, self.saved.active
        if new and old and (new.source, new.meanings) == (old.source, old.meanings):
            mapping.active = old
        return mapping


def _usual_meaning(value: Any) -> bool | None:
    """Not for a yes or a no, whose meaning depends on the column."""
    return meaning_of(value) if type(value) is str and boolean_of(value) is None else None


def _standard_names(resource_type: str) -> list[str]:
    return [name for name in STANDARD_FIELDS.get(resource_type, ()) if name != "active"]


def _sentence(subject: str, error: Invalid) -> str:
    problem = error.details[0]
    if problem.message.startswith("must list a value"):
        return "Tick a value as Active or Inactive, or clear the attribute."
    return f"{subject} {problem.message}." if problem.message[0].islower() else problem.message
