"""Keeps what was typed into a refused form, so that the error page can offer to send it again."""

from typing import Any

from flask import request
from werkzeug.datastructures import ImmutableMultiDict

from app.core import json_codec
from app.core.secrets import WrongSecretKey, seal, unseal
from app.dashboard.forms import DamagedForm

_FIELD = "refused_form"
# Marks the text, so that no other sealed value, such as a stored secret, passes for a form.
_PREFIX = "form:"


def is_plain_form() -> bool:
    """Whether a form without a file is being sent. A file cannot be kept, and is costly to read."""
    return request.method == "POST" and request.mimetype == "application/x-www-form-urlencoded"


def packed_form() -> str:
    return pack(request.form.to_dict(flat=False))


def unpack_form() -> None:
    """If this request sends a refused form again, its fields become the request's."""
    if _FIELD in request.form:
        request.form = ImmutableMultiDict(unpack(request.form[_FIELD]))


def pack(typed: Any) -> str:
    """For a hidden field. Encrypted, since no page may hold a secret."""
    return seal(_PREFIX + json_codec.dumps(typed).decode()).decode()


def unpack(packed: str) -> Any:
    try:
        text = unseal(packed.encode())
    except WrongSecretKey:
        text = ""
    if not text.startswith(_PREFIX):
        raise DamagedForm
    return json_codec.loads(text.removeprefix(_PREFIX))
