"""The base of the vendors' directories, whose lists and single fetches give the same items."""

import re
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar

from app.records.hidden_members import hide_members
from app.records.json_salvage import Flaw, flaw_in
from app.records.member_types import MEMBER_TYPES
from app.records.record import GROUP, ROLE, USER, rejected_record, usable_id
from app.upstreams.base import Page, PageRequest, RawRecord, SettingsT, UpstreamContext
from app.upstreams.errors import UpstreamError
from app.upstreams.http.client import EndpointMissing, HttpClient, PermissionMissing
from app.upstreams.http.paging import INFERRED_END, BatchReader, every_item
from app.upstreams.http.reply import Reply, pick
from app.upstreams.http.texts import cut, page_of
from app.upstreams.http.upstream import HttpUpstream

Item = dict[str, Any]

# Each group costs a request for its members, so a page of them is kept short.
GROUPS_PER_PAGE = 100
# What a server answers to a key that it cannot parse, or that is too long.
MALFORMED = (400, 414)
# What mapping an item can raise when a value in it has a type or a depth that no vendor promises.
_ODD_ITEM_ERRORS = (TypeError, ValueError, AttributeError, LookupError, RecursionError)
_MEMBER_WITHOUT_ID = Flaw("the upstream lists a member without a usable id")
# After this many refusals and no list of members, the permission is taken to be missing for all.
_MOST_GROUPS_TRIED = 50
_MOST_PAGES_TRIED = 50


class MembersHidden(Exception):
    """From `read_members`, where the vendor is known to hide them. Its text is the advice."""


class VendorUpstream(HttpUpstream[SettingsT]):
    """One mapping serves lists and fetches, so that a record has the same hash in both."""

    resource_types = (USER, GROUP, ROLE)
    # The types for which `to_record` uses only the item and the settings, and makes no request.
    self_contained_types: ClassVar[tuple[str, ...]] = ()
    # Matches the mentions of "password" in the vendor's items that are no secret.
    harmless_passwords: ClassVar[re.Pattern[bytes] | None] = None
    # The types whose members take further requests, made by `read_members`.
    types_with_members: ClassVar[tuple[str, ...]] = (GROUP,)
    _only_checking = False

    def __init__(self, settings: SettingsT, context: UpstreamContext) -> None:
        super().__init__(settings, context)
        self._types_showing_members: set[str] = set()
        self._hidden_members_advice: str | None = None
        # Only while other groups are being tried: what each has answered instead of members.
        self._tried: list[Exception] | None = None

    def read_item(self, http: HttpClient, resource_type: str, external_id: str) -> Item | None:
        raise NotImplementedError

    def to_record(self, http: HttpClient, resource_type: str, item: Item) -> RawRecord:
        raise NotImplementedError

    def read_members(self, http: HttpClient, resource_type: str, item: Item) -> list[Any] | None:
        """None leaves the record without `members`."""
        return None

    def member_types(self, member_ids: list[Any]) -> dict[str, Any] | None:
        """Only for a vendor whose users and groups can have the same id."""
        return None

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
        """Leaves the list at `path` as `Texts`, if the type allows and the request or size asks."""
        if request.resource_type in self.self_contained_types:
            harmless = self.harmless_passwords
            return cut(reply, *path, harmless=harmless, may_digest=request.accepts_texts)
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

    def doubts_about(self, checked_types: list[str]) -> list[str]:
        advice = self._hidden_members_advice
        hidden = [f"It would not show some members. {advice}"] if advice else []
        return [*super().doubts_about(checked_types), *hidden]

    @property
    def is_checking(self) -> bool:
        """Whether all that matters is if records can be read, and not what they hold."""
        return self._only_checking or self._tried is not None

    def member_ids(self, read: BatchReader) -> list[Any]:
        return usable_ids(self.listed_members(read))

    def listed_members(self, read: BatchReader) -> Iterable[Any]:
        # The first group is often the one that holds everybody, and a check needs one page of it.
        return read(None)[0] if self.is_checking else every_item(read, "a list of members")

    def item_in(self, http: HttpClient, reply: Reply, resource_type: str) -> Item:
        if reply.pick(self.id_field(resource_type)) is None:
            raise UpstreamError(
                f"The reply from {http.place(reply)} is not a {resource_type}.",
                cause="unreadable_reply",
            )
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
            found = self.to_record(http, resource_type, item)
            if resource_type in self.types_with_members:
                self._add_members(http, resource_type, item, found)
            return found
        except _ODD_ITEM_ERRORS:
            reason = "a value has a type or a depth that does not fit its field"
        except EndpointMissing as missing:
            if self.read_item(http, resource_type, external_id) is None:
                return None
            if self._only_checking:
                raise
            reason = f"its members could not be read: {missing.message}"
        return rejected_record(_known_by(given_id, item), reason)

    def _add_members(self, http: HttpClient, kind: str, item: Item, found: RawRecord) -> None:
        if self.skips_members(kind, found):
            return
        if self._tried is not None:
            self._try_members(http, kind, item, self._tried)
            return
        try:
            members = self.read_members(http, kind, item)
        except MembersHidden as hidden:
            advice = str(hidden)
            # A group that is hidden anyway does not show that the others can be read.
            if self._only_checking and (refusal := self._refusal_of_all(http, kind)):
                raise refusal from None
        except PermissionMissing:
            self._refusal_of_all(http, kind)
            if kind not in self._types_showing_members:
                raise
            advice = (
                f"It refuses to list them, although it does for other {kind}s. Check that the "
                f"credentials have, for every {kind}, {self.permissions[kind]}."
            )
        else:
            self._types_showing_members.add(kind)
            if members is not None:
                found["attributes"]["members"] = members
                if types := self.member_types(members):
                    found["attributes"][MEMBER_TYPES] = types
            return
        self._hidden_members_advice = advice
        hide_members(found, advice)

    def _refusal_of_all(self, http: HttpClient, kind: str) -> PermissionMissing | None:
        """Tries groups until one shows its members. If none does, gives a refusal that it met."""
        tried: list[Exception] = []
        self._tried, cursor = tried, None
        try:
            for _ in range(_MOST_PAGES_TRIED):
                if self._has_tried_enough(kind, tried):
                    break
                request = PageRequest(kind, GROUPS_PER_PAGE, cursor)
                cursor = self.read_page(http, request).next_cursor
                if cursor in (None, INFERRED_END):
                    break
        finally:
            self._tried = None
        refusals = (one for one in tried if isinstance(one, PermissionMissing))
        return None if kind in self._types_showing_members else next(refusals, None)

    def _try_members(self, http: HttpClient, kind: str, item: Item, tried: list[Exception]) -> None:
        if self._has_tried_enough(kind, tried):
            return
        try:
            self.read_members(http, kind, item)
        except (MembersHidden, PermissionMissing, EndpointMissing) as answer:
            tried.append(answer)
        else:
            self._types_showing_members.add(kind)

    def _has_tried_enough(self, kind: str, tried: list[Exception]) -> bool:
        return kind in self._types_showing_members or len(tried) >= _MOST_GROUPS_TRIED


def usable_ids(members: Iterable[Any]) -> list[Any]:
    # A flaw gets the group rejected, so that it is never stored with a member missing.
    return [usable_id(pick(member, "id")) or _MEMBER_WITHOUT_ID for member in members]


def refuses_as_malformed(reply: Reply, external_id: str) -> bool:
    """For vendors whose ids are short and plain. Another key names nobody, whatever is said."""
    is_plain = re.fullmatch(r"[\w-]{1,100}", external_id, re.ASCII)
    return reply.status in MALFORMED and not is_plain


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
