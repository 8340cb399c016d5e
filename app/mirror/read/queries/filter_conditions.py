"""Turns a filter's tree into an SQL condition. Its names and values are only ever parameters.

Names and the standard profile are compared in the search table's `facts`, which are narrow,
indexed and already in lower case. All else is read from the resource's own JSON. Every condition
is true or false, never null, so `not` means what it says.
"""

import json
import operator
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import lru_cache
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Numeric,
    Text,
    and_,
    case,
    cast,
    exists,
    false,
    func,
    literal_column,
    or_,
    select,
    true,
)
from sqlalchemy.dialects.postgresql import JSONB, JSONPATH

from app.mirror.read.queries.filter_grammar import (
    And,
    Comparison,
    Filter,
    Not,
    Or,
    Within,
    is_standard,
    paths_in,
)
from app.mirror.read.queries.tables import Tables
from app.mirror.read.search_text import as_fact
from app.records.attribute_paths import Path
from app.records.letter_case import caseless, lower_cases

Condition = ColumnElement[bool]
_Sql = ColumnElement[Any]

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "eq": operator.eq,
    "gt": operator.gt,
    "ge": operator.ge,
    "lt": operator.lt,
    "le": operator.le,
    "co": lambda text, part: func.strpos(text, part) > 0,
    "sw": lambda text, part: func.starts_with(text, part),
    "ew": lambda text, part: func.right(text, len(part)) == part,
}
_COLUMNS = {
    "externalId": "external_id",
    "createdAt": "created_at",
    "updatedAt": "updated_at",
    "staleSince": "stale_since",
}
# Spreadsheets and LDAP have numbers only as text.
_NUMBER = r"^-?[0-9]{1,100}(\.[0-9]{1,100})?$"
# What JSON never escapes, and nothing beyond ASCII stands for, as ß does for ss and İ for i.
_ALWAYS_AS_WRITTEN = re.compile(r"[a-hjl-rt-z0-9 .,:@_/()+-]+")


def is_about_facts(wanted: Filter) -> bool:
    """Whether the search table alone can answer it."""
    return all(p[0] in ("displayName", "email") or is_standard(p) for p in paths_in(wanted))


def is_indexed(wanted: Filter) -> bool:
    """Whether the index of facts leads to all its matches."""
    match wanted:
        case Or(parts):
            return all(map(is_indexed, parts))
        case And(parts):
            return any(map(is_indexed, parts))
        case Comparison(_, "eq", value):
            return value is not None and is_about_facts(wanted)
    return False


def as_condition(wanted: Filter, tables: Tables) -> Condition:
    return _combined(wanted, lambda part: _of_resource(part, tables))


def _combined(wanted: Filter, of_part: Callable[[Comparison | Within], Condition]) -> Condition:
    match wanted:
        case Not(inner):
            return ~_combined(inner, of_part)
        case And(parts):
            return and_(*(_combined(part, of_part) for part in parts))
        case Or(parts):
            return or_(*(_combined(part, of_part) for part in parts))
    return of_part(wanted)


def _of_resource(part: Comparison | Within, tables: Tables) -> Condition:
    top = part.path[0]
    if isinstance(part, Comparison) and is_about_facts(part):
        return _of_fact(part, tables.entry.facts)
    if isinstance(part, Comparison) and top in _COLUMNS:
        return _of_single(tables.resource[_COLUMNS[top]], part.operator, part.value)
    document = tables.resource[top]
    names = {name for path in paths_in(part) for name in path[1:]}
    found = _of_json(part, _member(document, part.path[1], names), part.path[2:])
    if hint := _text_that_a_match_holds(part):
        # Looking for it costs a fraction of parsing.
        may_match = _holds(func.lower(cast(document, Text).collate("C")), hint)
        return case((may_match, found), else_=false())
    return found


def _of_single(held: _Sql, name: str, value: Any) -> Condition:
    """For a field with one value or none, and a value of the same kind."""
    if name == "pr":
        return held.is_not(None) & (held != "" if isinstance(held.type, Text) else true())
    if name == "ne":
        return ~_of_single(held, "eq", value)
    return held.is_(None) if value is None else held.is_not(None) & _OPERATORS[name](held, value)


def _of_fact(part: Comparison, facts: _Sql) -> Condition:
    field, name = part.path[-1], part.operator
    value = as_fact(field, part.value) if isinstance(part.value, str) else part.value
    if field == "emails" and value is not None:
        if name == "eq":
            return facts.contains({field: [value]})
        item = func.jsonb_array_elements_text(facts.op("->")(field)).column_valued()
        any_item = exists().where(_of_single(item.collate("C"), name, value))
        return any_item | ~facts.has_key(field) if name == "ne" else any_item
    if name in ("eq", "ne") and value is not None:
        # The form that the index serves.
        is_equal: Condition = facts.contains({field: value})
        return is_equal if name == "eq" else ~is_equal
    held = facts.op("->>", return_type=Text)(field).collate("C")
    if name in _OPERATORS and value is not None:
        # Unlike `_of_single`, this takes the value out only once.
        return func.coalesce(_OPERATORS[name](held, value), false())
    return _of_single(held, name, value)


def _member(document: _Sql, name: str, names: Iterable[str]) -> _Sql:
    """As `jsonb` in which these names are in lower case. Only another spelling parses it all."""
    letters = "".join(caseless(name) for name in names)
    exact = _lowered(cast(document.op("->")(name), Text), letters)
    whole = _lowered(cast(document, Text), letters)
    key = caseless(name)
    is_there = _holds(whole, json.dumps(key, ensure_ascii=False))
    return func.coalesce(cast(exact, JSONB), case((is_there, cast(whole, JSONB).op("->")(key))))


def _of_json(part: Comparison | Within, start: _Sql, steps: Path) -> Condition:
    # A path in lax mode opens each list on its way.
    path = "$" + "".join(f".{json.dumps(caseless(s), ensure_ascii=False)}" for s in steps) + "[*]"

    def any_item(meets: Callable[[_Sql], Condition]) -> Condition:
        # In a select list, the function's rows are not first stored.
        found = func.jsonb_path_query(start, cast(path, JSONPATH), type_=JSONB).label("item")
        item = select(found).correlate_except(None).subquery().c.item
        return exists().where(func.jsonb_typeof(item) != "null", meets(item))

    if isinstance(part, Within):
        inner = part.condition
        return any_item(lambda item: _combined(inner, lambda p: _of_json(p, item, p.path)))
    name, value = part.operator, part.value
    if name == "pr":
        return any_item(lambda item: cast(item, Text).not_in(['""', "[]", "{}"]))
    if value is None:
        has_value = any_item(lambda item: true())
        return ~has_value if name == "eq" else has_value
    if name == "ne":
        differs = any_item(lambda item: _of_item(item, "eq", value).is_not(true()))
        return differs | ~any_item(lambda item: true())
    return any_item(lambda item: _of_item(item, name, value))


def _of_item(item: _Sql, name: str, value: Any) -> _Sql:
    """Null for an item of another kind. As in SCIM, an object stands for its `value`."""
    item = func.coalesce(item.op("->")("value"), item)
    kind, text = func.jsonb_typeof(item), item.op("#>>", return_type=Text)(literal_column("'{}'"))
    held: _Sql
    if isinstance(value, bool):
        held, value = text, json.dumps(value)
    elif isinstance(value, Decimal):
        held = case(((kind == "number") | text.regexp_match(_NUMBER), cast(text, Numeric)))
    else:
        value = caseless(value)
        held = case((kind == "string", _lowered(text, value, composes=True))).collate("C")
    result: _Sql = _OPERATORS[name](held, value)
    return result


def _lowered(text: _Sql, letters: str, composes: bool = False) -> _Sql:
    """`caseless`, as far as it matters for a comparison with a text of these letters."""
    return func.syncstead_caseless(text, *_pairs_near(frozenset(letters)), composes, type_=Text)


@lru_cache(maxsize=256)
def _pairs_near(letters: frozenset[str]) -> tuple[str, str]:
    """The upper and lower cases that lie on two sides of one of the letters. All 1,400 pairs would
    make `translate` slow, and the others cannot change how a text compares."""
    wanted = sorted({*letters, "ß"})
    uppers = lowers = ""
    for code, lower in lower_cases().items():
        first, last = sorted((chr(code), lower))
        if code > 127 and bisect_left(wanted, first) < bisect_right(wanted, last):
            uppers, lowers = uppers + chr(code), lowers + lower
    return uppers, lowers


def _text_that_a_match_holds(part: Comparison | Within) -> str | None:
    match part:
        case Comparison(_, "eq" | "co" | "sw" | "ew", str(value)):
            return max(_ALWAYS_AS_WRITTEN.findall(caseless(value)), key=len, default=None)
    return None


def _holds(text: _Sql, part: str) -> Condition:
    return func.strpos(text, part) > 0
