"""The base of every pydantic model, and the one translation of its errors."""

from collections.abc import Iterator
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.alias_generators import to_camel
from pydantic_core import ErrorDetails

from app.core.errors import FieldProblem, Invalid
from app.core.text import is_storable

_TYPE = "[a-z][a-z0-9_]{0,63}"
_AGGREGATE = "must be a connector's slug, a dot and a resource type, such as hr.user"
# What each `pattern` of any schema asks for, since pydantic would quote the regular expression.
PATTERNS_IN_WORDS = {
    r"\S": "must not be blank",
    "^[a-z0-9][a-z0-9_-]{0,62}$": (
        "must be up to 63 lower-case letters, digits, - or _, and start with a letter or digit"
    ),
    f"^{_TYPE}$": "must be a lower-case letter, then up to 63 lower-case letters, digits or _",
    "^[0-9a-fA-F]{64}$": "must be a SHA-256 digest, as 64 hexadecimal digits",
    rf"^[a-z0-9][a-z0-9_-]{{0,99}}\.{_TYPE}$": _AGGREGATE,
    rf"^[^.]{{1,100}}\.{_TYPE}$": _AGGREGATE,
}


class Schema(BaseModel):
    """snake_case in Python, camelCase on the wire. An unknown field is an error."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        serialize_by_alias=True,
        extra="forbid",
        hide_input_in_errors=True,
    )


ModelT = TypeVar("ModelT", bound=BaseModel)


def validate(model: type[ModelT], data: Any, within: str = "") -> ModelT:
    """Raises Invalid, naming each field. `within` is put before the fields' names."""
    problems = list(_unstorable_text(data, within))
    if not problems:
        try:
            return model.model_validate(data)
        except ValidationError as error:
            problems = field_problems(error, within)
    raise Invalid("; ".join(f"{p.field}: {p.message}" for p in problems[:5]), problems)


def field_problems(error: ValidationError, within: str = "") -> list[FieldProblem]:
    return [
        FieldProblem(_path(within, *problem["loc"]) or "body", _in_words(problem))
        for problem in error.errors(include_input=False, include_url=False)
    ]


def _in_words(problem: ErrorDetails) -> str:
    if problem["type"] == "string_pattern_mismatch":
        return PATTERNS_IN_WORDS.get(problem["ctx"]["pattern"], "is not in the expected form")
    return problem["msg"].removeprefix("Value error, ")


def _unstorable_text(data: Any, within: str) -> Iterator[FieldProblem]:
    pending = [(within, data)]
    while pending:
        path, value = pending.pop()
        if isinstance(value, str) and not is_storable(value):
            yield FieldProblem(path or "body", "must not hold a NUL or a lone surrogate")
        elif isinstance(value, list):
            pending += [(_path(path, index), item) for index, item in enumerate(value)]
        elif isinstance(value, dict):
            for key, item in value.items():
                pending.append((_path(path, key), item) if is_storable(key) else (path, key))


def _path(*parts: str | int) -> str:
    return ".".join(str(part) for part in parts if part != "")
