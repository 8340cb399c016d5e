"""A form belongs to one version of what it edits, and is refused if that has changed since.

The form carries the values that it was opened with. So a refusal can say what changed, keep what
was typed, and bring the other fields up to date: saving again then undoes nobody's work unasked.
"""

import hmac
from collections.abc import Container, Iterable, Mapping
from dataclasses import astuple, dataclass, field

from flask import current_app, request
from itsdangerous import BadData, URLSafeSerializer
from werkzeug.datastructures import ImmutableMultiDict
from wtforms import BooleanField, Field, HiddenField, PasswordField

from app.dashboard.forms import DamagedForm

# What a browser sends for a field.
Sent = list[str]

# A flash travels in a cookie.
_MOST_NAMED = 10


@dataclass(frozen=True)
class Value:
    label: str
    sent: Sent
    # How each item reads, if not as it is sent.
    words: list[str] | None = None
    is_secret: bool = False
    # Whether each item is a choice of its own, as with checkboxes.
    is_set: bool = False

    def text(self, without: Container[str] = ()) -> str:
        if not self.is_set:
            return ", ".join(self.words or self.sent)
        items = zip(self.sent, self.words or self.sent, strict=True)
        return ", ".join(words for sent, words in items if sent not in without)


@dataclass(frozen=True)
class Change:
    label: str
    # None for a secret.
    old: str | None
    new: str | None
    # Whether the form holds something else for it, which saving again would store.
    clashes: bool
    # Then `old` is what it has lost, and `new` what it has gained.
    is_set: bool = False


@dataclass
class Version:
    """The stored values, by the names of their fields. Lock them first if the request may save."""

    values: Mapping[str, Value]
    # What has changed since the form was opened. Nothing may be saved unless it is empty.
    changes: list[Change] = field(default_factory=list)

    @classmethod
    def checked(cls, values: Mapping[str, Value]) -> "Version":
        """Call it before the form is read, since it brings `request.form` up to date."""
        version = cls(values)
        typed = request.form.to_dict(flat=False)
        if newer := version.caught_up(typed):
            request.form = ImmutableMultiDict(typed | newer)
        return version

    @property
    def token(self) -> str:
        return _signer().dumps({name: astuple(value) for name, value in self.values.items()})

    def caught_up(self, typed: Mapping[str, Sent]) -> dict[str, Sent]:
        """Notes the changes. Returns what the form should hold in place of what is typed."""
        carried, newer = request.form.get("version"), {}
        opened = _opened_with(carried) if carried else self.values
        for name in dict.fromkeys([*self.values, *opened]):
            known = self.values.get(name) or opened[name]
            absent = Value(known.label, [])
            old, new = opened.get(name, absent), self.values.get(name, absent)
            if _plain(old.sent) == _plain(new.sent):
                continue
            own = typed.get(name, [])
            if known.is_secret:
                self.changes.append(Change(known.label, None, None, bool(_plain(own))))
                continue
            if known.is_set:
                kept = (item for item in own if item in new.sent or item not in old.sent)
                newer[name] = [*kept, *(i for i in new.sent if i not in (*old.sent, *own))]
            elif _plain(own) in (_plain(old.sent), _plain(new.sent)):
                newer[name] = new.sent
            texts = old.text(without=new.sent), new.text(without=old.sent)
            self.changes.append(Change(known.label, *texts, name not in newer, known.is_set))
        return newer


def refusal_in_words(outcome: str, changes: Iterable[Change]) -> str:
    """For a flash, where a button was pressed and there is nothing typed to keep."""
    labels = ", ".join([change.label for change in changes][:_MOST_NAMED])
    return f"{outcome}, because this had changed since the page was opened: {labels}."


def values_of(fields: Iterable[Field]) -> dict[str, Value]:
    """For a form that shows what is stored, made with `formdata=None`."""
    shown = (one for one in fields if not isinstance(one, HiddenField | PasswordField))
    return {one.name: _value_of(one) for one in shown}


def secret_value(label: str, secret: str | bytes | None) -> Value:
    """Only a keyed digest goes into the page."""
    key = current_app.config["SECRET_KEY"].encode()
    digest = [hmac.digest(key, repr(secret).encode(), "sha256")[:8].hex()] if secret else []
    return Value(label, digest, is_secret=True)


def _value_of(one: Field) -> Value:
    label = str(one.label.text)
    if isinstance(one, BooleanField):
        return Value(label, ["y"] if one.data else [], ["on" if one.data else "off"])
    if hasattr(one, "iter_choices"):
        chosen = [choice for choice in one.iter_choices() if choice.selected]
        words = [str(choice.label) for choice in chosen]
        sent = [str(choice.value) for choice in chosen]
        return Value(label, sent, words, is_set=isinstance(one.data, list))
    return Value(label, ["" if one.data is None else str(one.data)])


def _plain(sent: Sent) -> list[str]:
    """Browsers rewrite line breaks, and a blank field is as good as none."""
    return sorted(filter(None, (text.replace("\r\n", "\n").strip() for text in sent)))


def _opened_with(token: str) -> dict[str, Value]:
    try:
        return {name: Value(*parts) for name, parts in _signer().loads(token).items()}
    except BadData:
        raise DamagedForm from None


def _signer() -> URLSafeSerializer:
    return URLSafeSerializer(current_app.config["SECRET_KEY"], salt="version")
