"""Pages use the forms' labels, never a setting's name or a regular expression."""

import pytest
from pydantic.alias_generators import to_snake

from app.connectors.store import NewConnector
from app.core.errors import Invalid
from app.core.validation import PATTERNS_IN_WORDS, Schema, validate
from app.dashboard.collections.config_forms import ConfigForm
from app.dashboard.labels import CONFIG_LABELS, with_labels
from app.upstreams.registry import UPSTREAMS


@pytest.mark.parametrize(
    ("kind", "message", "shown"),
    [
        (
            "ldap",
            "Check bindDn, or turn on startTls.",
            "Check “Bind DN”, or turn on “Use StartTLS”.",
        ),
        ("ldap", "Set `url` to it.", "Set “Server URL” to it."),
        ("rest", "Check `paging` and `next`.", "Check “Paging” and “Next page”."),
        (None, "It answers 403 at `itemPath`.", "It answers 403 at “Path of one item”."),
        (None, "It stopped at maxRecords early.", "It stopped at “Record limit” early."),
        (None, "It has an ownerAttribute", "It has an owner attribute"),
    ],
)
def test_names_become_labels(kind, message, shown):
    assert with_labels(message, kind) == shown


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("rest", "No reply from https://hr.example/baseUrl?pageSize=5."),
        ("rest", "The expression `items` finds no list in the reply."),
        ("rest", "https://hr.example answered HTTP 400 Bad Request: pageSize is too large."),
        ("rest", "Put them beside externalId and displayName."),
        ("ldap", "It has no entry ou=baseDn,dc=example. It said: invalid bindDn here"),
        ("ldap", "It lacks 2 records (bindDn, maxRecords and more), such as bindDn@example.com."),
        ("scim", "The reply holds no `items` list."),
    ],
)
def test_addresses_and_other_peoples_words_stay(kind, message):
    assert with_labels(message, kind) == message


def test_the_labels_are_those_of_the_forms():
    for name, label in CONFIG_LABELS.items():
        assert getattr(ConfigForm, to_snake(name)).args[0] == label
    for type_name, kind in UPSTREAMS.items():
        for field in kind.settings_model.model_fields.values():
            assert with_labels(f"`{field.alias}`", type_name) == f"“{field.title}”"


def patterns_in(schema):
    if isinstance(schema, dict):
        if schema.get("type") == "str" and "pattern" in schema:
            yield schema["pattern"]
        schema = list(schema.values())
    if isinstance(schema, list | tuple):
        for part in schema:
            yield from patterns_in(part)


def test_every_pattern_of_every_schema_is_refused_in_words(app):
    models, patterns = [Schema], set()
    for model in models:
        models += model.__subclasses__()
        patterns.update(patterns_in(model.__pydantic_core_schema__))

    assert patterns == set(PATTERNS_IN_WORDS)
    with pytest.raises(Invalid, match="slug: must be up to 63 lower-case letters"):
        validate(NewConnector, {"name": "HR", "type": "push", "slug": "H R"})
