"""What the JMESPath expressions in a connector's settings read of a reply."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jmespath
from jmespath.visitor import TreeInterpreter

from app.records.expressions import TooCostly, can_grow, evaluate, parse
from app.records.json_salvage import Flaw, every_flaw

# Kinds of syntax node. In a chain, the later children see only the first child's result. An
# operator sees only its children's results.
_CHAINS = ("pipe", "index_expression", "flatten", "projection", "filter_projection")
_OPERATORS = (
    "or_expression",
    "and_expression",
    "not_expression",
    "comparator",
    "function_expression",
    "multi_select_list",
)
# Measuring a value costs more than most expressions do, so it is first taken to be this large.
_USUAL_BYTES = 2000
# Settings may rebuild a whole record, member by member, which is more than a profile's field does.
_ALLOWANCES = 10
_UNBOUNDED = TreeInterpreter()


class DependsOnFlaw(ValueError):
    """An expression's result rests on a value that could not be read."""


class _FlawNoter(TreeInterpreter):
    def __init__(self) -> None:
        super().__init__()
        self.met: set[Flaw] = set()

    def visit(self, node: Any, *args: Any, **kwargs: Any) -> Any:
        result = super().visit(node, *args, **kwargs)
        values = result if isinstance(result, list) else [result]
        self.met.update(value for value in values if isinstance(value, Flaw))
        return result


def search(expression: str, value: Any) -> Any:
    """Raises one of EVALUATION_ERRORS: `TooCostly` if the work is out of proportion to `value`."""
    tree, needs_bound = _parsed(expression)
    if not needs_bound:
        return _UNBOUNDED.visit(tree, value)
    try:
        return evaluate(tree, value, _USUAL_BYTES)
    except TooCostly:
        return evaluate(tree, value, _USUAL_BYTES + _ALLOWANCES * len(repr(value)))


@lru_cache(maxsize=256)
def _parsed(expression: str) -> tuple[Any, bool]:
    tree = parse(expression)
    return tree, can_grow(tree)


def search_flawed(expression: str, value: Any) -> Any:
    """Evaluates an expression, and raises if it meets a `Flaw` that is not in its result.

    To JMESPath a flaw is a value that matches nothing, so it could drop an item or end a listing.
    """
    # The interpreter below has no bound of its own.
    search(expression, value)
    interpreter = _FlawNoter()
    result = interpreter.visit(jmespath.compile(expression).parsed, value)
    if lost := interpreter.met.difference(every_flaw(result)):
        raise DependsOnFlaw(lost.pop().reason)
    return result


def plain_path(expression: str) -> tuple[str, ...] | None:
    """The names in an expression such as `data.users` or `@`. None for any other kind."""
    return _plain_path(jmespath.compile(expression).parsed)


def source_path(expression: str) -> tuple[str, ...] | None:
    """The plain path from which an expression such as `data.users[?active]` starts."""
    tree = jmespath.compile(expression).parsed
    while tree["type"] in _CHAINS:
        tree = tree["children"][0]
    return () if tree["type"] == "identity" else _plain_path(tree)


def itemwise_path(expression: str) -> tuple[str, ...] | None:
    """The path of the list, if all that the expression does is filter or reshape each item."""
    tree = jmespath.compile(expression).parsed
    before: list[Any] = []
    while tree["type"] == "subexpression":
        *steps, tree = tree["children"]
        before += steps
    if tree["type"] not in ("projection", "filter_projection"):
        return None
    source = tree["children"][0]
    source = source["children"][0] if source["type"] == "flatten" else source
    paths = [() if one["type"] == "identity" else _plain_path(one) for one in (*before, source)]
    return None if None in paths else tuple(name for path in paths for name in path or ())


def _plain_path(tree: Any) -> tuple[str, ...] | None:
    steps = tree["children"] if tree["type"] == "subexpression" else [tree]
    if any(step["type"] not in ("field", "current") for step in steps):
        return None
    return tuple(step["value"] for step in steps if step["type"] == "field")


def may_read(expression: str, path: Sequence[str]) -> bool:
    """False only if the expression's result cannot depend on the value at `path`."""
    try:
        return _may_read(jmespath.compile(expression).parsed, path)
    except RecursionError:
        return True


def _may_read(node: Any, path: Sequence[str]) -> bool:
    kind, children = node["type"], node["children"]
    if kind == "literal":
        return False
    if kind == "field":
        return not path or node["value"] == path[0]
    if kind == "subexpression":
        first, *others = children
        if path and first["type"] == "field" and first["value"] == path[0] and others:
            return _may_read(node | {"children": others}, path[1:])
        return _may_read(first, path)
    if kind in _CHAINS:
        return _may_read(children[0], path)
    return kind not in _OPERATORS or any(_may_read(child, path) for child in children)
