"""Groups as a form's checkboxes. Only the chosen ones, and those that a search finds, are shown."""

import json
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple
from uuid import UUID

from app.core.text import is_storable
from app.dashboard.change_log.choices import connector_names
from app.dashboard.forms import DamagedForm, carried
from app.mirror.read.names import Named
from app.mirror.read.reader import Reader
from app.outbound.subscriptions.models import Subscription
from app.records.record import GROUP

_FATES = {"staled": "stale", "deleted": "deleted", "purged": "deleted"}


class GroupChoice(NamedTuple):
    connector_id: UUID
    external_id: str


def group_value(connector_id: UUID | str, external_id: str) -> str:
    """As JSON, since a browser would rewrite a line break in an id."""
    return json.dumps([str(connector_id), external_id])


def values_stored_in(subscription: Subscription) -> list[str]:
    return [group_value(one["connectorId"], one["externalId"]) for one in subscription.groups]


def read_values(values: Iterable[str]) -> list[GroupChoice]:
    groups = [GroupChoice(*one) for one in carried(list(values), tuple[UUID, str])]
    if not all(is_storable(group.external_id) for group in groups):
        raise DamagedForm
    return groups


def labels_of(values: list[str]) -> dict[str, str]:
    """In one query for each connector."""
    groups, connectors = read_values(values), connector_names()
    ids = defaultdict(list)
    for group in groups:
        if str(group.connector_id) in connectors:
            ids[group.connector_id].append((GROUP, group.external_id))
    named = {id_: Reader().name_ids(id_, wanted) for id_, wanted in ids.items()}
    return {
        value: _label(
            group,
            connectors.get(str(group.connector_id)),
            named.get(group.connector_id, {}).get((GROUP, group.external_id)),
        )
        for value, group in zip(values, groups, strict=True)
    }


def _label(group: GroupChoice, connector: str | None, named: Named | None) -> str:
    if connector is None:
        return f"{group.external_id}, of a deleted connector"
    if named is None:
        return f"{group.external_id}, of {connector} (not in the mirror)"
    fate = f" ({_FATES[named.fate]})" if named.fate in _FATES else ""
    return f"{named.display_name}, of {connector}{fate}"
