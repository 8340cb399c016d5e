"""What an answer shows of each resource, by the request's own choice."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from app.records.fields import Fields

MANAGER_IN_A_TABLE = Fields([("displayName",), ("email",), ("externalId",)])


@dataclass(frozen=True)
class Shown:
    # None is all of them.
    fields: Fields | None = None
    expands_manager: bool = False
    # A table takes its columns from the documents, and lays each out by its resource type.
    is_table: bool = False

    def of(self, document: dict[str, Any]) -> dict[str, Any]:
        return self._picked.pick(document) if self._picked else document

    def of_manager(self, document: dict[str, Any]) -> dict[str, Any]:
        return MANAGER_IN_A_TABLE.pick(document) if self.is_table else self.of(document)

    @cached_property
    def _picked(self) -> Fields | None:
        always = [("id",), ("resourceType",)] if self.is_table else [("id",)]
        return self.fields and Fields([*always, *self.fields.paths])


WHOLE = Shown()
