"""The `ldap` kind of upstream."""

from collections.abc import Iterator
from uuid import UUID, uuid4

from app.core.text import counted
from app.records.profiles.standard import StandardProfile
from app.records.record import GROUP, USER
from app.upstreams.base import Doubtful, Page, PageRequest, RawRecord, Upstream, UpstreamContext
from app.upstreams.errors import CursorExpired, PermanentUpstreamError
from app.upstreams.ldap import changes
from app.upstreams.ldap.computed import require_visible_changes
from app.upstreams.ldap.diagnosis import why_no_users
from app.upstreams.ldap.directory import Directory
from app.upstreams.ldap.filters import all_of
from app.upstreams.ldap.records import RecordMaker, group_profile, user_profile
from app.upstreams.ldap.session import MAX_PAGE_SIZE, Reply
from app.upstreams.ldap.settings import LdapSettings

_SAMPLE_SIZE = 100


class LdapUpstream(Upstream[LdapSettings]):
    type_name = "ldap"
    label = "LDAP or Active Directory"
    description = "Users and groups from OpenLDAP, Active Directory or another LDAP directory."
    settings_model = LdapSettings
    resource_types = (USER, GROUP)
    standard_profile = StandardProfile(user_profile, group_profile, names_managers_exactly=True)

    def __init__(self, settings: LdapSettings, context: UpstreamContext) -> None:
        super().__init__(settings, context)
        self._directory = Directory(settings, context)
        # The listing under way, by its next cursor. The server's own cookie is good only on the
        # connection that received it, so it never leaves this object.
        self._unfinished: dict[str, Iterator[Page]] = {}

    def can_list_changes(self, resource_type: str) -> bool:
        return self.serves(resource_type)

    def list_page(self, request: PageRequest) -> Page:
        self._require_served(request.resource_type)
        if request.cursor is None:
            self._unfinished.clear()
            self._directory.close()
            pages = self._pages(request)
        elif request.cursor in self._unfinished:
            pages = self._unfinished.pop(request.cursor)
        else:
            raise CursorExpired("An LDAP listing cannot go on over a new connection.")
        page = next(pages)
        if page.next_cursor is not None:
            self._unfinished[page.next_cursor] = pages
        return page

    def fetch(self, resource_type: str, external_id: str) -> RawRecord | None:
        self._require_served(resource_type)
        uuid = _as_uuid(external_id)
        if uuid is None:
            return None
        directory = self._directory
        maker = RecordMaker(directory, resource_type)
        matching = all_of(directory.filters[resource_type], directory.flavor.id_filter(uuid))
        entries = list(directory.lookups.find(matching, maker.attributes_to_ask_for(MAX_PAGE_SIZE)))
        return maker.records(entries)[0] if entries else None

    def test_connection(self) -> str:
        users, groups = self._require_ids(USER), self._require_ids(GROUP)
        found = f"{_count_of(users, USER)} and {_count_of(groups, GROUP)}"
        said = f"Signed in, and found {found} below {self.settings.base_name}."
        if not users.entries:
            said += f" {why_no_users(self._directory)}"
        if not (self.settings.uses_ldaps or self.settings.start_tls):
            said += " The connection is not encrypted: use ldaps:// or StartTLS."
        return said if users.entries else Doubtful(said)

    def close(self) -> None:
        self._unfinished.clear()
        self._directory.close()

    def _pages(self, request: PageRequest) -> Iterator[Page]:
        directory, resource_type = self._directory, request.resource_type
        # Read before the listing, so that the next one holds whatever changes during this one.
        mark = changes.controller_mark(directory) if directory.is_active_directory else None
        changed = self._changed_filter(request, mark)
        matching, removed_ids = directory.filters[resource_type], []
        if changed is not None:
            removed_ids = changes.no_longer_matching(directory, resource_type, changed)
            matching = (
                changes.affected_groups(directory, changed)
                if resource_type == GROUP
                else all_of(matching, changed)
            )
        maker = RecordMaker(directory, resource_type)
        size = min(request.page_size, MAX_PAGE_SIZE)
        for reply in directory.listing.pages(matching, maker.attributes_to_ask_for(size), size):
            records = maker.records(reply.entries)
            # An entry that is listed has come back into the filter since the removals were read.
            listed = {record["externalId"] for record in records}
            if listed == {None}:
                self._require_ids(resource_type)
            removed_ids = [external_id for external_id in removed_ids if external_id not in listed]
            if not reply.is_last:
                yield Page(records, next_cursor=uuid4().hex)
            else:
                yield Page(records, removed_ids=removed_ids, sync_token=mark)

    def _changed_filter(self, request: PageRequest, mark: str | None) -> str | None:
        if request.modified_since is None:
            return None
        require_visible_changes(self._directory, request.resource_type)
        if self._directory.is_active_directory:
            return changes.changed_since_mark(self._directory, request.sync_token, mark)
        return changes.changed_since_time(self._directory, request.modified_since)

    def _require_ids(self, resource_type: str) -> Reply:
        """Returns a sample. Raises if no entry has an id, which means a wrong setting."""
        directory = self._directory
        matching, attributes = directory.filters[resource_type], [directory.flavor.id_attribute]
        reply = directory.lookups.sample(matching, attributes, _SAMPLE_SIZE)
        if reply.entries and not any(map(directory.flavor.external_id, reply.entries)):
            raise PermanentUpstreamError(
                f"The entry {reply.entries[0].dn} shows no {attributes[0]}. Check the connector's "
                "flavor, and that the bind DN may read that attribute.",
                cause="wrong_setting",
            )
        return reply

    def _require_served(self, resource_type: str) -> None:
        if not self.serves(resource_type):
            raise PermanentUpstreamError(
                f"A directory has users and groups, but no {resource_type}.", cause="unsupported"
            )


def _count_of(sample: Reply, resource_type: str) -> str:
    found = counted(len(sample.entries), resource_type, f"{resource_type}s")
    return found if sample.is_last else f"at least {found}"


def _as_uuid(external_id: str) -> UUID | None:
    """Ids are compared as text, so any other spelling of a UUID is nobody's id."""
    try:
        uuid = UUID(external_id)
    except ValueError:
        return None
    return uuid if str(uuid) == external_id else None
