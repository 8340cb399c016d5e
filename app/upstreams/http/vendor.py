"""The base of the vendors' directories, whose lists and single fetches give the same items."""

from collections.abc import Iterable, Mapping
from typing import Any

from app.core.records import GROUP, ROLE, USER
from app.upstreams.base import RawRecord, SettingsT
from app.upstreams.errors import UpstreamError
from app.upstreams.http.client import EndpointMissing, HttpClient
from app.upstreams.http.paging import BatchReader, every_item
from app.upstreams.http.reply import Reply, pick
from app.upstreams.http.upstream import HttpUpstream

Item = dict[str, Any]

# Each group costs a request for its members, so a page of them is kept short.
GROUPS_PER_PAGE = 100


class VendorUpstream(HttpUpstream[SettingsT]):
    """One mapping serves lists and fetches, so that both give a record the same hash."""

    resource_types = (USER, GROUP, ROLE)
    _only_checking = False

    def read_item(self, http: HttpClient, resource_type: str, external_id: str) -> Item | None:
        raise NotImplementedError

    def to_record(self, http: HttpClient, resource_type: str, item: Item) -> RawRecord:
        raise NotImplementedError

    def id_field(self, resource_type: str) -> str:
        return "id"

    def read_record(
        self, http: HttpClient, resource_type: str, external_id: str
    ) -> RawRecord | None:
        item = self.read_item(http, resource_type, external_id)
        records = [] if item is None else self.to_records(http, resource_type, [item])
        return records[0] if records else None

    def to_records(self, http: HttpClient, resource_type: str, items: list[Any]) -> list[Any]:
        records: list[Any] = []
        id_field = self.id_field(resource_type)
        for item in items:
            if not isinstance(item, dict) or item.get(id_field) in (None, ""):
                # Left for the engine to reject and report.
                records.append({"externalId": None} if isinstance(item, dict) else item)
                continue
            try:
                records.append(self.to_record(http, resource_type, item))
            except EndpointMissing:
                # A group that was deleted just now has no list of members.
                if self.read_item(http, resource_type, str(item[id_field])) is not None:
                    raise
        return records

    def check_type(self, resource_type: str) -> None:
        self._only_checking = True
        try:
            super().check_type(resource_type)
        finally:
            self._only_checking = False

    def member_ids(self, read: BatchReader) -> list[Any]:
        # The first group is often the one that holds everybody, and a check needs one page of it.
        members = read(None)[0] if self._only_checking else every_item(read, "a list of members")
        ids = [pick(member, "id") for member in members]
        if None in ids:
            raise UpstreamError("The upstream lists a member without an id.")
        return ids

    def item_in(self, http: HttpClient, reply: Reply, resource_type: str) -> Item:
        if reply.pick(self.id_field(resource_type)) is None:
            raise UpstreamError(f"The reply from {http.place(reply)} is not a {resource_type}.")
        item: Item = reply.json
        return item


def record(
    external_id: Any, display_name: Any, email: Any, attributes: Mapping[str, Any]
) -> RawRecord:
    """Leaves nulls out, since vendors give them in one reply and omit them in the next."""
    return {
        "externalId": external_id,
        "displayName": display_name,
        "email": email,
        "attributes": {name: value for name, value in attributes.items() if value is not None},
    }


def chosen(item: Item, names: Iterable[str]) -> Item:
    return {name: item.get(name) for name in names}


def as_object(value: Any) -> Item:
    return value if isinstance(value, dict) else {}


def full_name(*parts: Any) -> str:
    return " ".join(part for part in parts if part and isinstance(part, str))
