"""Filters against a plain evaluator, which shares no code with them, and their mistakes."""

import json
import operator
import random
import re
import unicodedata
from decimal import Decimal

import pytest
from sqlalchemy import event

from app.core.database import db
from app.core.paging import Paging
from app.mirror.read.queries.filter_grammar import parse_filter
from app.mirror.read.queries.query import Query
from app.mirror.read.reader import Reader
from tests.support.writing import Written

TEXTS = [
    *("Sales", "SALES", "sale", "", "x", "Straße", "STRASSE", "Émile", "e\u0301MILE", "ΟΔΟΣ"),
    *("οδος", "Жук", "7", "007", "7.5", "TRUE", "50%", "a_b", 'q"\\', "\n\u0303", "$.*", "z@x"),
    "'); DROP TABLE collection; --",
]
SCALARS = [*TEXTS, 7, 7.5, -1, 10**20, True, False, None]
NAMES = ["a", "Cost Center", "Größe", "value", "x.y", "'\"%s"]
STANDARD = ["profile.department", "profile.title", "displayName", "email", "profile.emails"]
EXACT = ["externalId", "profile.managerId"]
OPERATORS = {
    **{name: getattr(operator, name) for name in ("eq", "gt", "ge", "lt", "le")},
    **{"co": operator.contains, "sw": str.startswith, "ew": str.endswith},
}


def any_json(rng, depth=0):
    kind = rng.random()
    if depth > 2 or kind < 0.5:
        return rng.choice(SCALARS)
    if kind < 0.75:
        return any_object(rng, depth + 1)
    items = (any_json(rng, depth + 1) for _ in range(rng.randrange(3)))
    return [item for item in items if not isinstance(item, list)]


def any_object(rng, depth=0):
    spell = rng.choice([str, str.upper, str.lower])
    return {spell(name): any_json(rng, depth) for name in rng.sample(NAMES, rng.randrange(5))}


def any_user(rng, number):
    standard = {
        "department": rng.choice([*TEXTS, None]),
        "title": rng.choice([*TEXTS, None]),
        "active": rng.choice([True, False, None]),
        "managerId": rng.choice(["Sales", "sale", None]),
        "emails": rng.sample(["Z@x", "sales@x", "é@x"], rng.randrange(3)),
    }
    return {
        "externalId": ["Sales", "sale", "7"][number] if number < 3 else f"u-{number}",
        "displayName": rng.choice(TEXTS) or "Nobody",
        "email": rng.choice(["Z@x", "sale@y", None]),
        "attributes": any_object(rng) | standard,
    }


def any_filter(rng, depth=0, in_item=False):
    """Its text, and a function that judges a resource or an item."""
    kind = rng.random() if depth < 3 else 1
    if kind < 0.25:
        (left, is_left), (right, is_right) = (any_filter(rng, depth + 1, in_item) for _ in "ab")
        if rng.random() < 0.5:
            return f"({left} OR {right})", lambda d: is_left(d) or is_right(d)
        return f"{left} and {right}", lambda d: is_left(d) and is_right(d)
    if kind < 0.35:
        text, holds = any_filter(rng, depth + 1, in_item)
        return f"not ({text})", lambda d: not holds(d)
    if in_item or rng.random() < 0.6:
        names = [
            rng.choice([str, str.upper])(n) for n in rng.choices(NAMES, k=rng.choice([1, 1, 2]))
        ]
        path = names if in_item else ["attributes", *names]
        field = ".".join(map(json.dumps, path))
        if kind < 0.45:
            text, holds = any_filter(rng, depth + 1, in_item=True)
            return f"{field}[{text}]", lambda d: any(map(holds, values_at(d, path)))
        return comparison(rng, field, path, SCALARS)
    field = rng.choice([*STANDARD, *EXACT, "profile.active"])
    values = [True, False, None] if field == "profile.active" else [*TEXTS, None]
    return comparison(rng, field, field.split("."), values)


def comparison(rng, field, path, values):
    value = rng.choice(values)
    names = ["eq", "ne", "pr"]
    if value is not None and not isinstance(value, bool):
        names += ["gt", "ge", "lt", "le", *(("co", "sw", "ew") if isinstance(value, str) else ())]
    name = rng.choice(names)
    fold = str if field in EXACT else str.lower if "email" in field else caseless

    def holds(document):
        held = values_at(document, path)
        if name == "pr":
            return any(one not in ("", {}) for one in held)
        if value is None:
            return bool(held) == (name == "ne")
        if name == "ne":
            return not held or not all(compares(one, "eq", value, fold) for one in held)
        return any(compares(one, name, value, fold) for one in held)

    return f"{field} pr" if name == "pr" else f"{field} {name} {json.dumps(value)}", holds


def caseless(text):
    return unicodedata.normalize("NFC", text).casefold()


def values_at(value, path):
    if isinstance(value, list):
        return [found for item in value for found in values_at(item, path)]
    if not path:
        return [] if value is None else [value]
    inner = value.items() if isinstance(value, dict) else ()
    return [f for k, v in inner if caseless(k) == caseless(path[0]) for f in values_at(v, path[1:])]


def compares(held, name, value, fold):
    if isinstance(held, dict):
        held = next((v for k, v in held.items() if k.lower() == "value"), None)
    if isinstance(value, str):
        return isinstance(held, str) and OPERATORS[name](fold(held), fold(value))
    if isinstance(value, bool):
        return str(held).lower() == str(value).lower()
    is_number = re.fullmatch(r"-?\d+(\.\d+)?", str(held))
    return bool(is_number) and OPERATORS[name](Decimal(str(held)), Decimal(str(value)))


@pytest.fixture
def mirror(in_workspace):
    return Written("push", {})


def matching(mirror, text):
    query = Query(filter=parse_filter(text))
    rows = Reader().matching([mirror.collection()], query, Paging(page_size=1000)).items
    return {row.external_id for row in rows}


def test_every_filter_matches_what_the_plain_evaluator_does_and_no_value_becomes_sql(mirror):
    rng, statements, partial = random.Random(23), [], 0
    mirror.write("user", *(any_user(rng, number) for number in range(80)))
    lines = b"".join(Reader().export([mirror.collection()], Query(), "jsonl").chunks).splitlines()
    resources = list(map(json.loads, lines))
    event.listen(db.engine, "before_cursor_execute", lambda *sent: statements.append(sent[2]))

    for _ in range(300):
        text, holds = any_filter(rng)
        expected = {resource["externalId"] for resource in resources if holds(resource)}
        assert matching(mirror, text) == expected, text
        partial += 0 < len(expected) < len(resources)

    assert partial > 150
    assert not re.search("drop|sales|cost center", " ".join(statements), re.IGNORECASE)


def test_precedence_times_and_names_that_differ_only_in_case(mirror):
    twins = {"Title": "a", "title": "b", "notes": 1}
    mirror.write("user", {"externalId": "early", "attributes": twins})
    mirror.write("user", {"externalId": "late"}, stale_ids=["early"])
    created = mirror.resource("user", "late").created_at.isoformat()

    assert matching(mirror, 'externalId eq "late" or email pr and email pr') == {"late"}
    assert matching(mirror, f'createdAt ge "{created}"') == {"late"}
    assert matching(mirror, 'staleSince gt "2020-01-01" and updatedAt pr') == {"early"}
    assert matching(mirror, "STALESINCE EQ NULL") == {"late"}
    assert matching(mirror, 'attributes.Title eq "a" and attributes.title eq "b"') == {"early"}
    assert matching(mirror, "attributes.notes eq 1e0 and not(attributes.notes[notes pr])") == {
        "early"
    }


@pytest.mark.parametrize(
    ("text", "message"),
    {
        "profile.department eq Sales": "character 23, where it says Sales: expected a value",
        "profile.department eq 'Sales'": "character 23, where it says 'Sales': expected a value",
        'email eq "open': "character 10",
        'attributes.Cost Center eq "4"': "character 17, where it says Center: expected an operator",
        'email = "a"': "character 7, where it says =: expected an operator",
        'email eq "a" and': "at the end, after character 16: expected a field",
        "(email pr": 'at the end, after character 9: expected "and", "or" or )',
        "email pr email pr": 'character 10, where it says email: expected "and", "or" or the end',
        "not email pr": "character 5",
        'Department eq "x"': "Did you mean profile.department?",
        "email pr or desk eq 1": "character 13: there is no field desk. Did you mean attributes.",
        "syncHash pr": "syncHash cannot be compared",
        "attributes pr": "attributes cannot be compared",
        "profile.emails[value pr]": "profile.emails has no fields within it",
        'profile.active eq "true"': "character 19: profile.active is true, false or null",
        "profile.employeeNumber eq 7": "put the value in double quotes",
        'updatedAt gt "yesterday"': "updatedAt is a time, such as",
        'updatedAt sw "2030"': "updatedAt is a time, so",
        "attributes.a co 1": "co takes text",
        "attributes.a gt true": "only be compared with eq or ne",
        r'email eq "\u0000"': "NUL",
        r'email eq "CORP\ann"': "backslash",
        "(" * 21 + "email pr" + ")" * 21: "character 21: brackets may be nested at most 20 deep",
        "email pr or " * 400: "at most 4,000 characters",
    }.items(),
    ids=lambda text: text[:30],
)
def test_a_mistake_says_where_and_what(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        parse_filter(text)


def test_the_longest_and_the_deepest_filters_run(mirror):
    mirror.write("user", {"externalId": "u", "attributes": {"a": 1}})

    assert matching(mirror, "not (" * 20 + "attributes.a pr" + ")" * 20) == {"u"}
    assert matching(mirror, "attributes.a[" + "a[" * 19 + "a pr" + "]" * 20) == set()
    assert matching(mirror, " or ".join(["attributes.a ne 2"] * 190)) == {"u"}
