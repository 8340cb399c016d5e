"""The base of every kind of upstream that is read over HTTP."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import ClassVar

from app.records.record import GROUP, USER, id_if_usable, rejected_record
from app.upstreams.base import (
    Doubtful,
    Page,
    PageRequest,
    RawRecord,
    SettingsT,
    Upstream,
    UpstreamContext,
)
from app.upstreams.errors import PermanentUpstreamError
from app.upstreams.http.client import Auth, EndpointMissing, HttpClient, PermissionMissing
from app.upstreams.http.paging import INFERRED_END


class HttpUpstream(Upstream[SettingsT]):
    client_class: ClassVar[type[HttpClient]] = HttpClient
    accept: ClassVar[str] = "application/json"
    # What reading each resource type takes, in the vendor's own words.
    permissions: ClassVar[Mapping[str, str]] = {}
    # Types that a healthy upstream may lack.
    optional_types: ClassVar[tuple[str, ...]] = ()
    # The likely cause, when a connection test finds nobody.
    empty_advice: ClassVar[str] = (
        "Unless it is new, the credentials may not be allowed to see its records, or the settings "
        "name the wrong tenant or path."
    )

    def __init__(self, settings: SettingsT, context: UpstreamContext) -> None:
        super().__init__(settings, context)
        self._clients: dict[str, HttpClient] = {}
        self._confirmed_types: set[str] = set()
        self._types_with_records: set[str] = set()

    def base_url(self) -> str:
        raise NotImplementedError

    def make_auth(self, resource_type: str) -> Auth:
        raise NotImplementedError

    def read_page(self, http: HttpClient, request: PageRequest) -> Page:
        raise NotImplementedError

    def read_record(
        self, http: HttpClient, resource_type: str, external_id: str
    ) -> RawRecord | None:
        raise NotImplementedError

    def list_page(self, request: PageRequest) -> Page:
        with self._reading(request.resource_type) as http:
            page = self.read_page(http, request)
        if page.records or page.next_cursor:
            self._types_with_records.add(request.resource_type)
        if page.next_cursor == INFERRED_END:
            return replace(page, next_cursor=None, end_is_inferred=True)
        return page

    def fetch(self, resource_type: str, external_id: str) -> RawRecord | None:
        with self._reading(resource_type) as http:
            record = self.read_record(http, resource_type, external_id)
        if record is None:
            return None
        found_id = id_if_usable(record)
        if found_id is None:
            # Something is there, so it must not count as absent.
            asked_for = record | {"externalId": external_id}
            return rejected_record(asked_for, "the upstream gave it with an id that cannot be used")
        # Many upstreams also answer to a login, or to an id in another letter case.
        return record if found_id == external_id else None

    def confirm_address(self, resource_type: str) -> None:
        """A wrong base address answers 404 for every record, which must not read as "deleted"."""
        if resource_type not in self._confirmed_types:
            self.check_type(resource_type)
            self._confirmed_types.add(resource_type)

    def check_type(self, resource_type: str) -> None:
        """Raises UpstreamError unless the type can be read."""
        self.list_page(PageRequest(resource_type, page_size=1))

    def test_connection(self) -> str:
        readable, notes = [], []
        faults: list[PermanentUpstreamError] = []
        for resource_type in self.offered_types():
            try:
                self.check_type(resource_type)
            except (PermissionMissing, EndpointMissing) as fault:
                if isinstance(fault, EndpointMissing) and resource_type in self.optional_types:
                    notes.append(f"The upstream has no {resource_type} records.")
                else:
                    faults.append(fault)
            else:
                readable.append(resource_type)
        if readable:
            notes.insert(0, f"Connected, and able to read these types: {', '.join(readable)}.")
        doubts = self.doubts_about(readable)
        said = " ".join([*(fault.message for fault in faults), *notes, *doubts])
        if faults:
            raise type(faults[0])(said, cause=faults[0].cause)
        return Doubtful(said) if doubts else said

    def doubts_about(self, checked_types: list[str]) -> list[str]:
        """For a connection test. Many upstreams answer a missing permission with an empty list."""
        # Built-in roles show nothing about the people, and a directory may well have no group.
        telling = [kind for kind in checked_types if kind in (USER, GROUP)] or checked_types
        empty = [kind for kind in telling if kind not in self._types_with_records]
        if not empty or (USER not in empty and empty != telling):
            return []
        return [f"It found no {' and no '.join(empty)}. {self.empty_advice}"]

    def close(self) -> None:
        while self._clients:
            self._clients.popitem()[1].close()

    @contextmanager
    def _reading(self, resource_type: str) -> Iterator[HttpClient]:
        if not self.serves(resource_type):
            raise PermanentUpstreamError(
                f"This connector has no {resource_type} records.", cause="unsupported"
            )
        # One client for each type, so that a token asks for no more than that type's scope.
        if resource_type not in self._clients:
            self._clients[resource_type] = self.client_class(
                self.base_url(),
                self.context,
                self.make_auth(resource_type),
                self.settings.secret_values(),
                {"Accept": self.accept},
            )
        try:
            yield self._clients[resource_type]
        except PermissionMissing as refusal:
            if resource_type not in self.permissions:
                raise
            advice = f"Reading {resource_type} records needs {self.permissions[resource_type]}."
            raise PermissionMissing(f"{advice} {refusal.message}") from None
