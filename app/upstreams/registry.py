"""Every kind of upstream, by the name that connectors give as their `type`."""

from typing import Any

from app.upstreams.base import Upstream
from app.upstreams.command import CommandUpstream
from app.upstreams.inbound import CsvUpstream, PushUpstream
from app.upstreams.scim.upstream import ScimUpstream

_KINDS: tuple[type[Upstream[Any]], ...] = (
    ScimUpstream,
    CommandUpstream,
    CsvUpstream,
    PushUpstream,
)

UPSTREAMS = {kind.type_name: kind for kind in _KINDS}
