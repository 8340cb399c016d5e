"""What the Directory is asked: as its address says it, and as the API would be asked the same."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import NamedTuple
from urllib.parse import parse_qs, urlencode

from flask import url_for

from app.core.errors import FieldProblem, Invalid
from app.core.text import storable
from app.core.validation import validate
from app.dashboard.directory.columns import DEFAULT_COLUMNS, NAME, api_parameters
from app.dashboard.directory.conditions import Condition, combined
from app.mirror.read.queries.filter_grammar import parse_filter
from app.web.selection import Selection

# These mean here what they mean to the API.
_PASSED_ON = ("q", "connector", "type", "active", "memberOf", "stale", "sort")
_OF_THE_BUILDER = ("match", "filter")
_OF_A_ROW = ("field", "op", "value")
_PLACES = {
    "q": "Search",
    "type": "Type",
    "sort": "Order",
    "active": "Status",
    "stale": "Listed upstream",
    "filter": "Filter",
    "fields": "Columns",
}


class Mistake(NamedTuple):
    place: str
    message: str
    # The form's field: its name, and which of those with that name it is.
    parameter: str
    position: int


@dataclass(frozen=True)
class Question:
    # The parameters that have one value, without the blank ones.
    given: dict[str, str]
    # As the form has them, blank ones too.
    conditions: list[Condition]
    # Beside the name, which is always shown.
    columns: list[str]

    @classmethod
    def read(cls, query_string: str) -> "Question":
        found = parse_qs(query_string, keep_blank_values=True)

        def texts(name: str) -> list[str]:
            return [storable(text).strip() for text in found.get(name, ())]

        firsts = {name: next(iter(texts(name)), "") for name in (*_PASSED_ON, *_OF_THE_BUILDER)}
        rows = zip_longest(*map(texts, _OF_A_ROW), fillvalue="")
        columns = dict.fromkeys(texts("column") or DEFAULT_COLUMNS)
        return cls(
            {name: text for name, text in firsts.items() if text},
            [Condition(field, operator or "eq", value) for field, operator, value in rows],
            [column for column in columns if column not in ("", NAME)],
        )

    def following(self, earlier: "Question") -> "Question":
        """A form sends its ticks in its own order. Columns keep theirs, and new ones go last."""
        kept = [column for column in earlier.columns if column in self.columns]
        return replace(self, columns=list(dict.fromkeys([*kept, *self.columns])))

    @property
    def where(self) -> tuple[str | None, str | None]:
        """The connector and the resource type."""
        return self.given.get("connector"), self.given.get("type")

    @property
    def uses_the_builder(self) -> bool:
        has_rows = not all(row.is_blank for row in self.conditions)
        return has_rows or bool(self.given.keys() & {"active", "memberOf", "stale", "filter"})

    def parameters(self, **changes: object) -> list[tuple[str, str]]:
        """For an address, without what goes without saying. None removes a parameter."""
        given = {**self.given, **changes}
        pairs = [(name, str(value)) for name, value in given.items() if value is not None]
        for row in self.conditions:
            if not row.is_blank:
                pairs += zip(_OF_A_ROW, row, strict=True)
        if self.columns != list(DEFAULT_COLUMNS):
            pairs += [("column", column) for column in self.columns or [NAME]]
        return pairs

    def address(self, **changes: object) -> str:
        query = urlencode(self.parameters(**changes))
        return url_for("dashboard.directory.index") + (f"?{query}" if query else "")

    def selection(self) -> Selection:
        """Raises Invalid."""
        # That route leaves out the stale unless it is told otherwise.
        return validate(Selection, {"stale": "false"} | self.for_the_api())

    def for_the_api(self) -> dict[str, str]:
        """The parameters of `GET /api/resources`. Raises Invalid."""
        if problems := list(self._problems()):
            raise Invalid("; ".join(f"{one.field}: {one.message}" for one in problems), problems)
        parameters = {name: self.given[name] for name in _PASSED_ON if name in self.given}
        rows = [row.as_filter() for row in self.conditions if row.is_complete]
        if whole := combined(rows, self.given.get("match") == "any", self.given.get("filter", "")):
            parameters["filter"] = whole
        return parameters | api_parameters(self.columns)

    def _problems(self) -> Iterator[FieldProblem]:
        """Each part is read alone, so that a message points into the text that was typed."""
        rows = enumerate(self.conditions)
        checks: dict[str, Callable[[], object]] = {
            f"value.{position}": row.as_filter for position, row in rows if row.is_complete
        }
        if "filter" in self.given:
            checks["filter"] = partial(parse_filter, self.given["filter"])
        checks["fields"] = partial(api_parameters, self.columns)
        for field, check in checks.items():
            try:
                check()
            except ValueError as problem:
                yield FieldProblem(field, str(problem))


def mistakes_in(error: Invalid) -> list[Mistake]:
    # A value that fits none of a parameter's forms gives a problem for each.
    mistakes = {one[2:]: one for one in map(_placed, reversed(error.details))}
    return list(reversed(mistakes.values()))


def _placed(problem: FieldProblem) -> Mistake:
    name, _, within = problem.field.partition(".")
    if name == "value":
        return Mistake(f"Condition {int(within) + 1}", problem.message, name, int(within))
    return Mistake(_PLACES.get(name, name), problem.message, name, 0)
