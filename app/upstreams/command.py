"""Any HTTP endpoint that answers Syncstead's own small protocol of POSTed commands."""

import re
from functools import partial
from typing import Any

from pydantic import Field

from app.core import clock
from app.records.booleans import boolean_of
from app.records.record import GROUP, ROLE, USER
from app.records.unknown_fields import tell_of_unknown_fields
from app.upstreams.base import Doubtful, Page, PageRequest, RawRecord, UpstreamSettings
from app.upstreams.errors import (
    CursorExpired,
    IncrementalRefused,
    PermanentUpstreamError,
    UpstreamError,
)
from app.upstreams.http.auth import HeaderAuth
from app.upstreams.http.client import Auth, HttpClient
from app.upstreams.http.ends import Listed, ids_of
from app.upstreams.http.fields import HeaderSecret, Url, revealed
from app.upstreams.http.paging import by_cursor, listed_in, next_token, whole_number
from app.upstreams.http.reply import Reply
from app.upstreams.http.texts import cut, page_of
from app.upstreams.http.upstream import HttpUpstream
from app.upstreams.lazy_records import first_of

_LIST_COMMANDS = {USER: "listUsers", GROUP: "listGroups", ROLE: "listRoles"}
_REFUSALS = (400, 410, 422, 501)
_RECORDS_LOOKED_AT = 1000
# The protocol has no error codes, so these two causes are detected from the error message.
_ABOUT_INCREMENTAL = re.compile(r"modified|since|incremental|filter|support|implement", re.I)
_ABOUT_A_DEAD_CURSOR = re.compile(r"(?=.*cursor).*(expired|invalid|unknown)", re.I)


class CommandSettings(UpstreamSettings):
    address_fields = ("url",)

    url: Url = Field(title="URL", description="The endpoint to which commands are POSTed.")
    bearer_token: HeaderSecret = Field(
        None, title="Bearer token", description="Sent in the Authorization header."
    )
    supports_get: bool = Field(
        False,
        title="Answers getResource",
        description="Whether the endpoint can give a single record, for lookups and webhooks.",
    )


class CommandUpstream(HttpUpstream[CommandSettings]):
    type_name = "command"
    label = "Your own endpoint"
    description = "An HTTP endpoint, in any language, that answers a small JSON protocol."
    settings_model = CommandSettings
    resource_types = (USER, GROUP, ROLE)
    open_ended = True

    def base_url(self) -> str:
        return self.settings.url

    def make_auth(self, resource_type: str) -> Auth:
        token = revealed(self.settings.bearer_token)
        return HeaderAuth(token) if token else Auth()

    def can_list_changes(self, resource_type: str) -> bool:
        return True

    def can_fetch(self, resource_type: str) -> bool:
        return self.settings.supports_get

    def read_page(self, http: HttpClient, request: PageRequest) -> Page:
        estimate = None

        def read(cursor: str | None) -> Listed:
            nonlocal estimate
            command = _list_command(request, cursor)
            reply = http.post_json(http.url(), command, tolerate=_REFUSALS)
            reply = cut(reply, "data", "resources", may_digest=request.accepts_texts)
            if not _succeeded(reply):
                raise _listing_failure(http, reply, command)
            estimate = whole_number(reply.pick("data", "totalEstimate"))
            following = next_token(reply.pick("data", "nextCursor"))
            return listed_in(http, reply, "data", "resources", cursor=following)

        records, cursor = by_cursor(read, request.cursor, partial(ids_of, field="externalId"))
        # The endpoint's items are records already.
        return page_of(records, list, cursor, total_estimate=estimate)

    def read_record(
        self, http: HttpClient, resource_type: str, external_id: str
    ) -> RawRecord | None:
        if not self.settings.supports_get:
            raise PermanentUpstreamError(
                "This connector's endpoint does not answer getResource.", cause="unsupported"
            )
        command = {
            "command": "getResource",
            "resourceType": resource_type,
            "externalId": external_id,
        }
        reply = http.post_json(http.url(), command)
        if not _succeeded(reply):
            raise _failure(http, reply, command)
        data = reply.pick("data")
        record = data.get("resource", False) if isinstance(data, dict) else False
        if record is None or (isinstance(record, dict) and "externalId" in record):
            return record
        raise UpstreamError(
            f"{http.place(reply)} answered getResource with neither a record nor null "
            "in `data.resource`.",
            cause="unreadable_reply",
        )

    def test_connection(self) -> str:
        page = self.list_page(PageRequest(USER, page_size=1))
        total = page.total_estimate
        estimate = "" if total is None else f", and estimates {total:,} users"
        said = f"Connected. The endpoint answers listUsers{estimate}."
        doubts = self.doubts_about([USER])
        if unknown := tell_of_unknown_fields(first_of(page.records, _RECORDS_LOOKED_AT)):
            doubts.append(unknown)
        return Doubtful(" ".join([said, *doubts])) if doubts else said


def _list_command(request: PageRequest, cursor: str | None) -> dict[str, Any]:
    command = {
        "command": _LIST_COMMANDS.get(request.resource_type, "listResources"),
        "resourceType": request.resource_type,
        "pageSize": request.page_size,
        "cursor": cursor,
        "filter": dict(request.filter_rules) or None,
        "modifiedSince": request.modified_since and clock.iso(request.modified_since),
    }
    return {name: value for name, value in command.items() if value is not None}


def _succeeded(reply: Reply) -> bool:
    return reply.ok and boolean_of(reply.pick("success")) is True


def _listing_failure(http: HttpClient, reply: Reply, command: dict[str, Any]) -> UpstreamError:
    failure = _failure(http, reply, command)
    words = http.quote(reply.explanation())
    if "cursor" in command:
        if reply.status == 410 or _ABOUT_A_DEAD_CURSOR.match(words):
            return CursorExpired(failure.message)
    elif "modifiedSince" in command and (not reply.ok or _ABOUT_INCREMENTAL.search(words)):
        return IncrementalRefused(f"The upstream refused modifiedSince. {failure.message}")
    return failure


def _failure(http: HttpClient, reply: Reply, command: dict[str, Any]) -> UpstreamError:
    if not reply.ok:
        return http.failure(reply)
    if boolean_of(reply.pick("success")) is not False:
        return UpstreamError(
            f'The reply from {http.place(reply)} lacks "success": true.', cause="unreadable_reply"
        )
    reason = http.quote(reply.explanation()) or "it gave no reason"
    return UpstreamError(
        f"{http.place(reply)} could not answer {command['command']}: {reason}", cause="server_error"
    )
