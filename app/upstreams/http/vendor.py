"""The base of the vendors' directories, whose lists and single fetches give the same items."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar

from app.records.json_salvage import Flaw, flaw_in
from app.records.record import GROUP, ROLE, USER, rejected_record, usable_id
from app.upstreams.base import Page, PageRequest, RawRecord, SettingsT
from app.upstreams.errors import UpstreamError
from app.upstreams.http.client import EndpointMissing, HttpClient
from app.upstreams.http.paging import BatchReader, every_item
from app.upstreams.http.reply import Reply, pick
from app.upstreams.http.texts import cut, page_of
from app.upstreams.http.upstream import HttpUpstream

Item = dict[str, Any]

# Each group costs a request for its members, so a page of them is kept short.
GROUPS_PER_PAGE = 100
# What mapping an item can raise when a value in it has a type or a depth that no vendor promises.
_ODD_ITEM_ERRORS = (TypeError, ValueError, AttributeError, LookupError, RecursionError)
_MEMBER_WITHOUT_ID = Flaw("the upstream lists a member without a usable id")


class VendorUpstream(HttpUpstream[SettingsT]):
    """One mapping serves lists and fetches, so that a record has the same hash in both."""

    resource_types = (USER, GROUP, ROLE)
    # The types for which `to_record` uses only the item and the settings, and makes no request.
    self_contained_types: ClassVar[tuple[str, ...]] = ()
    # Matches the mentions of "password" in the vendor's items that are no secret.
    harmless_passwords: ClassVar[re.Pattern[bytes] | None] = None
    _only_checking = False

    def read_item(self, http: HttpClient, resource_type: str, external_id: str) -> Item | None:
        raise NotImplementedError

    def to_record(self, http: HttpClient, resource_type: str, item: Item) -> RawRecord:
        raise NotImplementedError

    def id_field(self, resource_type: str) -> str:
        return "id"

    def flaw_of(self, item: Item) -> Flaw | None:
        return flaw_in(item)

    def read_record(
        self, http: HttpClient, resource_type: str, external_id: str
    ) -> RawRecord | None:
        item = self.read_item(http, resource_type, external_id)
        records = [] if item is None else self.to_records(http, resource_type, [item])
        return records[0] if records else None

    def cut_if_allowed(self, request: PageRequest, reply: Reply, *path: str) -> Reply:
        """Leaves the list at `path` as `Texts`, if the request and the resource type allow it."""
        if request.accepts_texts and request.resource_type in self.self_contained_types:
            return cut(reply, *path, harmless=self.harmless_passwords)
        return reply

    def to_page(
        self, http: HttpClient, resource_type: str, items: list[Any], next_cursor: str | None
    ) -> Page:
        return page_of(items, partial(self.to_records, http, resource_type), next_cursor)

    def to_records(self, http: HttpClient, resource_type: str, items: list[Any]) -> list[Any]:
        """An item that is not an object is passed on, for the engine to reject and report."""
        records: list[Any] = []
        for item in items:
            if not isinstance(item, dict):
                records.append(item)
            elif found := self._record_or_rejection(http, resource_type, item):
                records.append(found)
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
        # A flaw gets the group rejected, so that it is never stored with a member missing.
        return [usable_id(pick(member, "id")) or _MEMBER_WITHOUT_ID for member in members]

    def item_in(self, http: HttpClient, reply: Reply, resource_type: str) -> Item:
        if reply.pick(self.id_field(resource_type)) is None:
            raise UpstreamError(f"The reply from {http.place(reply)} is not a {resource_type}.")
        item: Item = reply.json
        return item

    def _record_or_rejection(
        self, http: HttpClient, resource_type: str, item: Item
    ) -> RawRecord | None:
        """None for a group that was deleted just now, which has no list of members any more."""
        given_id = item.get(self.id_field(resource_type))
        external_id = usable_id(given_id)
        if external_id is None:
            return _known_by(given_id, item)
        # Checked first: the mapping could turn an unreadable value into "disabled" or drop it.
        if flaw := self.flaw_of(item):
            return rejected_record(_known_by(given_id, item), flaw.reason)
        try:
            return self.to_record(http, resource_type, item)
        except _ODD_ITEM_ERRORS:
            reason = "a value has a type or a depth that does not fit its field"
        except EndpointMissing as missing:
            if self.read_item(http, resource_type, external_id) is None:
                return None
            if self._only_checking:
                raise
            reason = f"its members could not be read: {missing.message}"
        return rejected_record(_known_by(given_id, item), reason)


def _known_by(given_id: Any, item: Item) -> RawRecord:
    """The id, name and address of an item that cannot be mapped, in any vendor's fields."""
    fields = item | as_object(item.get("profile"))

    def first_text(*names: str) -> str | None:
        return next((fields[name] for name in names if isinstance(fields.get(name), str)), None)

    name = first_text("displayName", "name", "label", "roleName")
    email = first_text("email", "primaryEmail", "mail", "userPrincipalName")
    return {"externalId": given_id, "displayName": name, "email": email}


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
