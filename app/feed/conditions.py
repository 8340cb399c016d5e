"""A sight in SQL: a condition on each attribute that it depends on. A record must meet them all."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from app.feed.sight import Owner, Sight
from app.records.letter_case import lower_cases
from app.records.statuses import PADDING, STATUS


class Condition(NamedTuple):
    """Its texts are SQL. Whatever a user typed is among the `parameters`."""

    attribute: str
    # Given a JSON value, which is NULL for an absent attribute. The result is never NULL.
    accepts: Callable[[str], str]
    # Substring tests rule out nearly every row before the far slower parsing of its JSON. These
    # are in all attributes that meet it, and in all changes by which that begins or ends.
    in_attributes: str | None
    in_changes: str
    parameters: dict[str, Any]

    def is_met_by(self, attributes: str) -> str:
        test = self.accepts(f"{attributes} -> {self.attribute}::text")
        if self.in_attributes is None:
            return test
        return f"strpos({attributes}::text, {self.in_attributes}) > 0 AND {test}"

    def is_about(self, change: str) -> str:
        return f"{change} ->> 'field' = 'attributes.' || {self.attribute}"

    def begins_in(self, changes: str) -> str:
        return self._turns(changes, met="new", unmet="old")

    def ends_in(self, changes: str) -> str:
        return self._turns(changes, met="old", unmet="new")

    def _turns(self, changes: str, met: str, unmet: str) -> str:
        return f"""strpos({changes}::text, {self.in_changes}) > 0 AND EXISTS (
            SELECT FROM json_array_elements({changes}) AS change
            WHERE {self.is_about("change")}
              AND {self.accepts(f"change -> '{met}'")}
              AND NOT {self.accepts(f"change -> '{unmet}'")}
        )"""


def conditions_of(sight: Sight) -> list[Condition]:
    conditions = [_owned_by(sight.owner)] if sight.owner else []
    if sight.except_status:
        conditions.append(_without_status(sight.except_status))
    return conditions


def _owned_by(owner: Owner) -> Condition:
    # The longest part of the subject that JSON never escapes, so it appears literally in the text.
    needle = max(re.findall(r"[\w.@:+-]*", owner.subject, re.ASCII), key=len)
    return Condition(
        attribute="%(attribute)s",
        accepts=_is_subject,
        in_attributes="%(needle)s",
        in_changes="%(needle)s",
        parameters={**owner._asdict(), "needle": needle},
    )


def _is_subject(value: str) -> str:
    """A number matches by its digits. As in a check, 7.0 is also 7."""
    return f"""coalesce(CASE json_typeof({value})
        WHEN 'string' THEN ({value}) #>> '{{}}' = %(subject)s
        WHEN 'number' THEN ({value}) #>> '{{}}' IN (%(subject)s, %(subject)s || '.0')
    END, false)"""


def _without_status(statuses: tuple[str, ...]) -> Condition:
    uppers, lowers = _cases_of(frozenset("".join(statuses)))
    spelling = {"padding": PADDING, "uppers": uppers, "lowers": lowers}
    return Condition(
        attribute=f"'{STATUS}'",
        accepts=_is_other_status,
        in_attributes=None,
        in_changes=f"'attributes.{STATUS}'",
        parameters={"statuses": list(statuses), **spelling},
    )


def _is_other_status(value: str) -> str:
    """As `plain_status` reads it. SQL's own `lower` would follow the database's locale."""
    plain = f"translate(btrim(({value}) #>> '{{}}', %(padding)s), %(uppers)s, %(lowers)s)"
    return f"""(
        {plain} = ANY(%(statuses)s::text[]) AND json_typeof({value}) = 'string'
    ) IS NOT TRUE"""


@lru_cache(maxsize=256)
def _cases_of(letters: frozenset[str]) -> tuple[str, str]:
    """Every other case of these letters, and the letter for each. No other can make a match."""
    pairs = {chr(code): lower for code, lower in lower_cases().items() if lower in letters}
    return "".join(pairs), "".join(pairs.values())
