"""The JMESPath expressions in a connector's settings."""

from typing import Annotated, Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.functions import Functions
from jmespath.visitor import TreeInterpreter
from pydantic import AfterValidator

from app.records.json_salvage import Flaw, every_flaw

_LONGEST = 2000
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
    """To JMESPath a flaw is just a value that matches nothing, so it could drop an item or end a
    listing. Each flaw that the expression meets must therefore still be there in the result."""
    interpreter = _FlawNoter()
    result = interpreter.visit(jmespath.compile(expression).parsed, value)
    if lost := interpreter.met.difference(every_flaw(result)):
        raise DependsOnFlaw(lost.pop().reason)
    return result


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
