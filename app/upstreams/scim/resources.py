"""Where a SCIM server keeps its resources, and reading a single one."""

import codecs
from typing import Any

import msgspec

from app.records.record import GROUP, USER
from app.upstreams.base import RawRecord
from app.upstreams.errors import UpstreamError
from app.upstreams.http.client import HttpClient, segment
from app.upstreams.http.reply import Reply, Texts, drop_passwords, drop_passwords_in
from app.upstreams.scim.mapping import records_of

PATHS = {USER: "/Users", GROUP: "/Groups"}


def url_of(http: HttpClient, resource_type: str, external_id: str) -> str:
    return http.url(f"{PATHS[resource_type]}/{segment(external_id)}")


def record_in(http: HttpClient, reply: Reply) -> RawRecord:
    if reply.is_large and reply.outline is not None:
        resources: list[Any] = Texts([msgspec.Raw(reply.body.removeprefix(codecs.BOM_UTF8))])
        drop_passwords_in(resources)
    else:
        drop_passwords(reply)
        resources = [reply.json]
    [record] = records_of(resources)
    if not isinstance(record, dict) or not record["externalId"]:
        raise UpstreamError(
            f"The reply from {http.place(reply)} is not a SCIM resource.", cause="unreadable_reply"
        )
    return record
