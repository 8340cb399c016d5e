"""Keeps from a narrow token the texts and settings that may quote what it cannot read.

An error can quote any value of a record, and a warning or a filter rule can name other collections.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel

from app.core.database import current_scope
from app.upstreams.errors import UpstreamError

_WITHHELD = "Not shown to a narrow token. The dashboard has it."


def withheld(instead: Any) -> AfterValidator:
    """For a field of a view. A null stays, so that a narrow token still sees that all is well."""
    return AfterValidator(
        lambda value: instead if value is not None and current_scope().is_narrow else value
    )


Quoting = Annotated[str, withheld(_WITHHELD)]
Revealing = Annotated[dict[str, Any], withheld({})]


@contextmanager
def withholding_upstream_errors() -> Iterator[None]:
    try:
        yield
    except UpstreamError:
        if current_scope().is_narrow:
            raise UpstreamError("The upstream could not be asked for this record.") from None
        raise


def as_seen_through(view: type[BaseModel], document: dict[str, Any]) -> dict[str, Any]:
    """For an answer that is otherwise sent without its view."""
    if current_scope().is_narrow:
        return view.model_validate(document).model_dump(mode="json", exclude_unset=True)
    return document
