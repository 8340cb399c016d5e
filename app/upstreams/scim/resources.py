"""Where a SCIM server keeps its resources, and reading a single one."""

from app.records.record import GROUP, USER
from app.upstreams.base import RawRecord
from app.upstreams.errors import UpstreamError
from app.upstreams.http.client import HttpClient, segment
from app.upstreams.http.reply import Reply, drop_passwords
from app.upstreams.scim.mapping import to_records

PATHS = {USER: "/Users", GROUP: "/Groups"}


def url_of(http: HttpClient, resource_type: str, external_id: str) -> str:
    return http.url(f"{PATHS[resource_type]}/{segment(external_id)}")


def record_in(http: HttpClient, reply: Reply) -> RawRecord:
    drop_passwords(reply)
    record = to_records([reply.json])[0]
    if not isinstance(record, dict) or not record["externalId"]:
        raise UpstreamError(
            f"The reply from {http.place(reply)} is not a SCIM resource.", cause="unreadable_reply"
        )
    return record
