"""What a token sees of an aggregate."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from app.records.attribute_rules import AttributeRules
from app.records.statuses import STATUS


class Owner(NamedTuple):
    """Narrows an aggregate to the records whose `attribute` equals `subject`."""

    attribute: str
    subject: str


@dataclass(frozen=True)
class Sight:
    """The records that have this owner, if there is one, and none of these statuses."""

    owner: Owner | None = None
    # Each as `plain_status` gives it.
    except_status: tuple[str, ...] = ()

    @classmethod
    def granted(cls, grant: Mapping[str, Any], subject: str | None) -> "Sight":
        attribute = grant.get("ownerAttribute")
        owner = None if attribute is None else Owner(attribute, subject or "")
        return cls(owner, tuple(grant.get("exceptStatus", ())))

    @property
    def is_partial(self) -> bool:
        """Then a record can leave it by an update, of which only history tells."""
        return bool(self.owner or self.except_status)

    def loses_owner_to(self, rules: AttributeRules) -> bool:
        """Under such rules it sees no record."""
        return self.owner is not None and not rules.keeps(self.owner.attribute)

    def loses_status_to(self, rules: AttributeRules) -> bool:
        """Under such rules it sees no record either, since any might be one to keep from it."""
        return bool(self.except_status) and not rules.keeps(STATUS)
