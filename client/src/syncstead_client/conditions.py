"""A strict subset of JsonLogic.

JsonLogic guesses: a missing value is null, and null is less than 5. Here whatever cannot be decided
raises `Undecidable`, which no `!` can turn into a yes.
"""

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

from syncstead_client.entities import as_id

_LISTS = (list, tuple, set, frozenset)
# What `fromisoformat` takes beyond ISO 8601 differs between Pythons, and no browser knows it.
_CLOCK = r"([01]\d|2[0-3])(:[0-5]\d(:[0-5]\d([.,]\d+)?)?|[0-5]\d([0-5]\d([.,]\d+)?)?)?"
_ISO_8601 = re.compile(
    r"\d{4}(-\d\d-\d\d|\d{4}|-W\d\d(-\d)?|W\d\d\d?)"
    rf"([Tt _]{_CLOCK}( ?(Z|[+-]([01]\d|2[0-3])(:[0-5]\d(:[0-5]\d)?|([0-5]\d){{0,2}})))?)?",
    re.ASCII,
)


class Undecidable(Exception):
    """Says why a condition has no answer."""


class _Unknown:
    """Stands in a list for an item whose record is stale or absent. It might have been anything."""


UNKNOWN = _Unknown()


@dataclass(frozen=True)
class Facts:
    # What `var` reads.
    values: Mapping[str, Any]
    # Of the live org units, by external id.
    org_unit_paths: Mapping[str, str]


def holds(condition: Any, facts: Facts) -> bool:
    try:
        _check_operators(condition)
        return _boolean(_evaluate(condition, facts))
    except RecursionError:
        raise Undecidable("the condition is nested too deeply") from None


def _check_operators(rule: Any) -> None:
    """Also in the branches that evaluation would skip."""
    if isinstance(rule, dict):
        name, rule = _split(rule)
        counts = _OPERATORS[name][0]
        if not rule or (counts and len(rule) not in counts):
            raise Undecidable(f"{name} cannot take {len(rule)} arguments")
    if isinstance(rule, list):
        for item in rule:
            _check_operators(item)


def _split(rule: dict[str, Any]) -> tuple[str, list[Any]]:
    if len(rule) != 1:
        raise Undecidable("a rule must have exactly one operator")
    ((name, arguments),) = rule.items()
    if name not in _OPERATORS:
        raise Undecidable(f"the operator {name} is not known")
    return name, arguments if isinstance(arguments, list) else [arguments]


def _evaluate(rule: Any, facts: Facts) -> Any:
    if isinstance(rule, list):
        return [_evaluate(item, facts) for item in rule]
    if not isinstance(rule, dict):
        return rule
    name, arguments = _split(rule)
    return _OPERATORS[name][1](facts, *arguments)


def _on_values(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda facts, *rules: function(*(_evaluate(rule, facts) for rule in rules))


def _var(facts: Facts, path: Any, *default: Any) -> Any:
    if not isinstance(path, str):
        raise Undecidable("var needs a path as text")
    value: Any = facts.values
    for key in path.split("."):
        if isinstance(value, list | tuple):
            value = {str(index): item for index, item in enumerate(value)}
        value = value.get(key) if isinstance(value, Mapping) else None
    if value is not None:
        return value
    if not default:
        raise Undecidable(f"{path} is missing")
    return _evaluate(default[0], facts)


def _booleans(combine: Callable[[Iterable[bool]], bool], facts: Facts, *rules: Any) -> bool:
    return combine(_boolean(_evaluate(rule, facts)) for rule in rules)


def _if(facts: Facts, test: Any, then: Any, otherwise: Any) -> Any:
    return _evaluate(then if _boolean(_evaluate(test, facts)) else otherwise, facts)


def _org_unit_path(facts: Facts, rule: Any) -> str:
    unit_id = as_id(_known(_evaluate(rule, facts)))
    if unit_id is None:
        raise Undecidable("org_unit_path needs an external id")
    try:
        return facts.org_unit_paths[unit_id]
    except KeyError:
        raise Undecidable(f"there is no live org unit {unit_id}") from None


def _boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise Undecidable("a value is neither true nor false")
    return value


def _kind(value: Any) -> str:
    if isinstance(value, bool):
        return "a boolean"
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return "a number"
    if isinstance(value, str):
        return "text"
    raise Undecidable("only text, numbers and booleans can be compared")


def _equal(left: Any, right: Any) -> bool:
    if _kind(left) != _kind(right):
        raise Undecidable(f"{_kind(left)} is compared with {_kind(right)}")
    return bool(left == right)


def _ordered(compare: Callable[[Any, Any], bool], *values: Any) -> bool:
    if not all(isinstance(v, str | datetime) for v in values):
        if any(_kind(value) != "a number" for value in values):
            raise Undecidable("only numbers, or times, can be put in order")
    else:
        values = tuple(map(_instant, values))
    return all(map(compare, values, values[1:]))


def _instant(value: str | datetime) -> datetime:
    if isinstance(value, str) and _ISO_8601.fullmatch(value):
        with suppress(ValueError):
            value = datetime.fromisoformat(re.sub(" (?=[Z+-])", "", value))
    if isinstance(value, str):
        raise Undecidable("text that is put in order must be an ISO 8601 time")
    return value if value.tzinfo else value.replace(tzinfo=UTC)


def _any_of(tests: Iterable[Callable[[], bool]]) -> bool:
    """One yes is enough. A no needs every test to be decided."""
    doubt = None
    for test in tests:
        try:
            if test():
                return True
        except Undecidable as error:
            doubt = error
    if doubt:
        raise doubt
    return False


def _known(value: Any) -> Any:
    if value is UNKNOWN:
        raise Undecidable("one of the subject's roles or org units is stale or absent")
    return value


def _in(item: Any, whole: Any) -> bool:
    if isinstance(whole, str) and isinstance(item, str) and item:
        return item in whole
    if not isinstance(whole, _LISTS):
        raise Undecidable("in needs a list, or two texts")
    _kind(item)
    return _any_of(partial(_is_item, item, other) for other in whole)


def _is_item(item: Any, other: Any) -> bool:
    return _equal(item, _known(other))


def _under(paths: Any, ancestors: Any) -> bool:
    paths, ancestors = (side if isinstance(side, _LISTS) else [side] for side in (paths, ancestors))
    return _any_of(partial(_is_under, path, ancestor) for path in paths for ancestor in ancestors)


def _is_under(path: Any, ancestor: Any) -> bool:
    if not all(isinstance(_known(side), str) and side for side in (path, ancestor)):
        raise Undecidable("under needs paths as text")
    return f"{path}.".startswith(f"{ancestor}.")


def _is_set(value: Any) -> bool:
    if isinstance(value, _LISTS):
        return _any_of(partial(_is_there, item) for item in value)
    return bool(_known(value))


def _is_there(item: Any) -> bool:
    _known(item)
    return True


# Each with the numbers of arguments that it takes; none listed means one or more.
_OPERATORS: dict[str, tuple[tuple[int, ...], Callable[..., Any]]] = {
    "var": ((1, 2), _var),
    "and": ((), partial(_booleans, all)),
    "or": ((), partial(_booleans, any)),
    "if": ((3,), _if),
    "!": ((1,), _on_values(lambda value: not _boolean(value))),
    "!!": ((1,), _on_values(_is_set)),
    **dict.fromkeys(("==", "==="), ((2,), _on_values(_equal))),
    **dict.fromkeys(("!=", "!=="), ((2,), _on_values(lambda *pair: not _equal(*pair)))),
    "<": ((2, 3), _on_values(partial(_ordered, operator.lt))),
    "<=": ((2, 3), _on_values(partial(_ordered, operator.le))),
    ">": ((2,), _on_values(partial(_ordered, operator.gt))),
    ">=": ((2,), _on_values(partial(_ordered, operator.ge))),
    "in": ((2,), _on_values(_in)),
    "under": ((2,), _on_values(_under)),
    "org_unit_path": ((1,), _org_unit_path),
}
