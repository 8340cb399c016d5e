"""The JMESPath expressions in a connector's settings."""

from collections.abc import Sequence
from typing import Annotated, Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.functions import Functions
from jmespath.visitor import TreeInterpreter
from pydantic import AfterValidator

from app.records.json_salvage import Flaw, every_flaw

_LONGEST = 2000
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
# What evaluating a well-formed expression over the wrong kind of data can raise.
EVALUATION_ERRORS = (
    TypeError,
    ValueError,
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
)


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


def search_flawed(expression: str, value: Any) -> Any:
    """Evaluates an expression, and raises if it meets a `Flaw` that is not in its result.

    To JMESPath a flaw is a value that matches nothing, so it could drop an item or end a listing.
    """
    interpreter = _FlawNoter()
    result = interpreter.visit(jmespath.compile(expression).parsed, value)
    if lost := interpreter.met.difference(every_flaw(result)):
        raise DependsOnFlaw(lost.pop().reason)
    return result


def plain_path(expression: str) -> tuple[str, ...] | None:
    """The names in an expression such as `data.users` or `@`. None for any other kind."""
    tree = jmespath.compile(expression).parsed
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


def _checked(text: str) -> str:
    if len(text) > _LONGEST:
        raise ValueError(f"must be at most {_LONGEST} characters")
    try:
        tree = jmespath.compile(text).parsed
    except (JMESPathError, RecursionError) as error:
        reason = str(error).splitlines()[0].partition(", for expression")[0].rstrip(":")
        raise ValueError(f"is not a JMESPath expression ({reason})") from None
    _check_calls(tree)
    return text


def _check_calls(tree: Any) -> None:
    """The library looks a function up only when it calls it, which would be during a run."""
    nodes = [tree]
    for node in nodes:
        nodes += [child for child in node["children"] if isinstance(child, dict)]
        if node["type"] != "function_expression":
            continue
        function = Functions.FUNCTION_TABLE.get(node["value"])
        if function is None:
            raise ValueError(f"JMESPath has no function {node['value']}()")
        wanted, given = function["signature"], len(node["children"])
        if given < len(wanted) or (given > len(wanted) and not wanted[-1].get("variadic")):
            raise ValueError(f"{node['value']}() takes {len(wanted)} arguments, not {given}")


Expression = Annotated[str, AfterValidator(_checked)]
OptionalExpression = Annotated[
    str | None, AfterValidator(lambda text: _checked(text) if text else None)
]
