"""A SCIM list cut into the texts of its resources, which takes a fraction of parsing them."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, NotRequired, TypedDict

import msgspec

from app.records import json_salvage
from app.upstreams.errors import UpstreamError
from app.upstreams.http.reply import Reply
from app.upstreams.scim.mapping import folded, to_records


class _Stub(TypedDict):
    id: Annotated[str, msgspec.Meta(min_length=1)]
    # Names are case-insensitive, so any of these could overrule it.
    ID: NotRequired[None]
    Id: NotRequired[None]
    iD: NotRequired[None]


_STUBS = msgspec.json.Decoder(list[_Stub])
_TEXTS = msgspec.json.Decoder(list[msgspec.Raw])


class SplitList(NamedTuple):
    # The list's own, with names in lower case. Its `resources` hold only their ids.
    fields: dict[str, Any]
    texts: list[msgspec.Raw]


def split_list(reply: Reply) -> SplitList | None:
    """None for a reply that is in any way unusual: parsing it whole deals with those."""
    outline = folded(reply.outline)
    resources = outline.pop("resources", None)
    if resources is None or reply.may_hold_passwords:
        return None
    try:
        fields = {name: json_salvage.loads(bytes(text)) for name, text in outline.items()}
        return SplitList(fields | {"resources": _STUBS.decode(resources)}, _TEXTS.decode(resources))
    except (ValueError, RecursionError):
        return None


def read_texts(texts: Sequence[Any]) -> list[Any]:
    try:
        return to_records(json_salvage.loads(b"[%b]" % b",".join(texts)))
    except ValueError:
        raise UpstreamError("A page holds JSON that cannot be read.") from None
