"""The `rest` kind of upstream: lists and fetches what its settings describe."""

from dataclasses import replace
from typing import Any

from app.records.hidden_members import hide_members
from app.records.member_types import MEMBER_TYPES
from app.records.record import GROUP, ROLE, USER, id_if_usable, rejected_record, sound_records
from app.upstreams.base import Page, PageRequest, RawRecord
from app.upstreams.errors import PermanentUpstreamError
from app.upstreams.http.client import Auth, HttpClient, PermissionMissing, segment
from app.upstreams.http.reply import drop_passwords, pick
from app.upstreams.http.texts import Texts, in_parts, page_of
from app.upstreams.http.upstream import HttpUpstream
from app.upstreams.lazy_records import first_of
from app.upstreams.rest.mapping import find_in, to_records
from app.upstreams.rest.pager import Pager, list_to_cut
from app.upstreams.rest.settings import ID_PLACEHOLDER, RestSettings

_USERS_TRIED = 100
_RECORDS_CHECKED = 1000


class RestUpstream(HttpUpstream[RestSettings]):
    type_name = "rest"
    label = "Any REST API"
    description = "A JSON API, described by paths and JMESPath expressions instead of code."
    settings_model = RestSettings
    resource_types = ()

    def offered_types(self) -> tuple[str, ...]:
        return tuple(self.settings.resources)

    _shows_members = False

    def base_url(self) -> str:
        return self.settings.base_url

    def make_auth(self, resource_type: str) -> Auth:
        return self.settings.make_auth(self.context)

    def can_list_changes(self, resource_type: str) -> bool:
        resource = self.settings.resources.get(resource_type)
        return bool(resource and resource.modified_since_param)

    def can_fetch(self, resource_type: str) -> bool:
        resource = self.settings.resources.get(resource_type)
        return bool(resource and resource.item_path)

    def read_page(self, http: HttpClient, request: PageRequest) -> Page:
        resource = self.settings.resources[request.resource_type]
        fetches_members = resource.item_path and request.resource_type in (GROUP, ROLE)
        if fetches_members:
            # Such a record can change while its text does not.
            request = replace(request, accepts_texts=False)
        pager = Pager(http, resource, request, list_to_cut(resource))
        records, cursor = pager.read()
        totals: dict[str, Any] = {"total": pager.total, "total_estimate": pager.total}
        if isinstance(records, Texts):
            if not fetches_members:
                return page_of(records, pager.records_of_texts, cursor, **totals)
            records = [one for part in in_parts(records) for one in pager.records_of_texts(part)]
        if fetches_members:
            self._fill_in_members(http, request.resource_type, records)
        return Page(records, cursor, **totals)

    def read_record(
        self, http: HttpClient, resource_type: str, external_id: str
    ) -> RawRecord | None:
        record = self._read_singly(http, resource_type, external_id)
        if record is None:
            self.confirm_address(resource_type)
        return record

    def check_type(self, resource_type: str) -> None:
        """Finds the mistakes in the settings that a run would take for missing records."""
        one = self.list_page(PageRequest(resource_type, page_size=1))
        ids, shows_an_id = _ids_among(first_of(one.records, _RECORDS_CHECKED))
        if one.records and not shows_an_id:
            raise PermanentUpstreamError(
                f"`externalId` finds no id in a {resource_type}.", cause="wrong_mapping"
            )
        if one.next_cursor is None and ids:
            more = self.list_page(PageRequest(resource_type, page_size=len(one.records) + 1))
            if len(more.records) > len(one.records):
                raise PermanentUpstreamError(
                    f"There are more {resource_type} records than the first page holds, but no "
                    "next page was found. Check `paging` and `next`.",
                    cause="wrong_mapping",
                )
        if ids and self.can_fetch(resource_type):
            with self._reading(resource_type) as http:
                if self._read_singly(http, resource_type, ids[0]) is None:
                    raise PermanentUpstreamError(
                        f"`itemPath` does not find a {resource_type} that the list holds.",
                        cause="wrong_mapping",
                    )

    def doubts_about(self, checked_types: list[str]) -> list[str]:
        """An `active` expression that finds nothing makes everyone inactive."""
        doubts = super().doubts_about(checked_types)
        if USER in checked_types and self.settings.resources[USER].active:
            page = self.list_page(PageRequest(USER, _USERS_TRIED))
            users = sound_records(first_of(page.records, _USERS_TRIED))
            if users and all(user["attributes"]["active"] is False for user in users):
                doubts.append(
                    "By the `active` expression, every one of the first users is inactive. "
                    "Check that it names their field."
                )
        return doubts

    def _fill_in_members(self, http: HttpClient, resource_type: str, records: list[Any]) -> None:
        """A 403 is about one record only if the members of another have been seen."""
        refusal = None
        for record in _without_their_members(records):
            try:
                if not self.skips_members(resource_type, record):
                    self._fetch_members(http, resource_type, record)
            except PermissionMissing as error:
                refusal = error
                hide_members(record, "It answers 403 at `itemPath`. Let the credentials read it.")
        self._shows_members |= any(pick(one, "attributes", "members") for one in records)
        if refusal and not self._shows_members:
            raise refusal

    def _fetch_members(self, http: HttpClient, resource_type: str, record: RawRecord) -> None:
        fetched = self._read_singly(http, resource_type, str(id_if_usable(record)))
        if id_if_usable(fetched) != id_if_usable(record):
            reason = "its members are not in the list, and `itemPath` does not find it"
            record.update(rejected_record(record, reason))
        elif members := pick(fetched, "attributes", "members"):
            record["attributes"]["members"] = members
            if types := pick(fetched, "attributes", MEMBER_TYPES):
                record["attributes"][MEMBER_TYPES] = types

    def _read_singly(
        self, http: HttpClient, resource_type: str, external_id: str
    ) -> RawRecord | None:
        resource = self.settings.resources[resource_type]
        if not resource.item_path:
            raise PermanentUpstreamError(
                f"No `itemPath` is set for {resource_type} records.", cause="wrong_mapping"
            )
        path = resource.item_path.replace(ID_PLACEHOLDER, segment(external_id))
        reply = http.get(http.url(path), (404, 410))
        if not reply.ok:
            return None
        drop_passwords(reply)
        item = find_in(http, reply, "item", resource.item)
        if item is None:
            return None
        record: RawRecord = to_records(resource, resource_type, reply.json, [item])[0]
        if not _shows_an_id(record):
            raise PermanentUpstreamError(
                f"`item` finds no record in {http.place(reply)}.", cause="wrong_mapping"
            )
        return record


def _without_their_members(records: list[Any]) -> list[RawRecord]:
    """The records whose `members` is null, or missing while others have it, as if too long."""
    sound = sound_records(records)
    if not any("members" in record["attributes"] for record in sound):
        return []
    return [record for record in sound if record["attributes"].get("members") is None]


def _ids_among(records: list[Any]) -> tuple[list[str], bool]:
    """The usable ones, and whether there is any at all."""
    return list(filter(None, map(id_if_usable, records))), any(map(_shows_an_id, records))


def _shows_an_id(record: RawRecord | None) -> bool:
    return record is not None and record["externalId"] is not None
