"""The fields that the Directory offers to filter by and to show: standard, mapped and sampled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from app.dashboard.directory.columns import CONNECTOR, MANAGER, NAME, STATE, label_of
from app.mirror.models import Collection
from app.mirror.read.queries.filter_grammar import TIMES
from app.mirror.read.reader import Reader
from app.records.attribute_paths import attributes_in, commonest
from app.records.fields import field_name
from app.records.profiles.mapping import STANDARD_FIELDS

# Choosing a connector brings the collections that were left out within reach.
_MOST_SAMPLED = 6
_MOST_ATTRIBUTES = 150
_COMPARED = (NAME, "email", "externalId", *TIMES)
_SHOWN = ("email", "externalId", "resourceType", CONNECTOR, STATE, MANAGER, *TIMES)


class Offer(NamedTuple):
    name: str
    label: str


@dataclass(frozen=True)
class Offers:
    # Field names, by heading.
    found: dict[str, list[str]]

    def to_filter_by(self, chosen: str) -> dict[str, list[Offer]]:
        return self._with(_COMPARED, [chosen] if chosen else [])

    def to_show(self, chosen: Sequence[str]) -> dict[str, list[Offer]]:
        return self._with(_SHOWN, chosen)

    def _with(self, general: Sequence[str], chosen: Sequence[str]) -> dict[str, list[Offer]]:
        """An address may name a field that no sample has. It must stay chosen all the same."""
        sections = {"General": general, **self.found}
        offered = {name for names in sections.values() for name in names}
        sections["Others"] = [name for name in chosen if name not in offered]
        return {
            heading: [Offer(name, label_of(name)) for name in names]
            for heading, names in sections.items()
            if names
        }


def offers_for(collections: Sequence[Collection]) -> Offers:
    largest = sorted(collections, key=lambda one: -one.live_count)[:_MOST_SAMPLED]
    rows = [row for collection in largest for row in Reader().sample(collection)]
    types = {collection.resource_type for collection in collections}
    standard = [name for kind, names in STANDARD_FIELDS.items() if kind in types for name in names]
    mapped = sorted({name for row in rows for name in row.profile}.difference(standard))
    seen = attributes_in(row.attributes for row in rows).values()
    attributes = commonest((one for one in seen if one.example is not None), _MOST_ATTRIBUTES)
    return Offers(
        {
            "Profile": [field_name(("profile", name)) for name in standard],
            "Mapped": [field_name(("profile", name)) for name in mapped],
            "Attributes": [field_name(("attributes", *one.path)) for one in attributes],
        }
    )
