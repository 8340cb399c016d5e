"""Signing a message, sending it once past the address guard, and reading the answer."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from http.client import responses
from typing import Annotated, Self
from uuid import UUID

import httpx
from pydantic import AfterValidator, Field
from standardwebhooks import Webhook

from app.core.clock import now
from app.core.errors import SyncsteadError
from app.core.secrets import WrongSecretKey, unseal
from app.core.settings import current_settings
from app.core.text import storable
from app.upstreams.base import UpstreamContext
from app.upstreams.http.client import post_once, without_secrets
from app.upstreams.http.fields import check_url
from app.upstreams.http.transport import Transport

TIMEOUT_SECONDS = 10
JSON_HEADERS = {"Content-Type": "application/json"}

_GONE = 410
_LONGEST_ANSWER = 1000
# A shorter part of an address is a word, not a credential.
_SHORTEST_SECRET = 8

Address = Annotated[
    str,
    Field(
        max_length=2000,
        description="Stored encrypted, and never shown again.",
        examples=["https://app.example.com/syncstead"],
    ),
    AfterValidator(check_url),
]


@dataclass(frozen=True)
class Post:
    url: str = field(repr=False)
    body: bytes
    headers: dict[str, str]
    # What an answer must not repeat, beside the address.
    secrets: Sequence[str] = field(default=(), repr=False)


@dataclass(frozen=True)
class Outcome:
    # None if it was accepted.
    error: str | None
    # None if there was no answer.
    status: int | None = None
    # The beginning of the answer's body, without secrets.
    answer: str | None = None
    retry_after: float | None = None

    @property
    def is_gone(self) -> bool:
        """The receiver asks not to be sent anything again."""
        return self.status == _GONE


def host_of(url: str) -> str:
    """All that is ever shown of an address: its path is often the only credential."""
    return httpx.URL(url).netloc.decode()


def address_if_readable(sealed_url: bytes) -> str | None:
    """None under another key, since giving the address anew is how a lost key is mended."""
    try:
        return unseal(sealed_url)
    except WrongSecretKey:
        return None


def signed_post(url: str, message_id: UUID | str, body: bytes, secrets: Sequence[str]) -> Post:
    """By Standard Webhooks, with a signature for each secret."""
    sent_at, text = now(), body.decode()
    signatures = [Webhook(secret).sign(str(message_id), sent_at, text) for secret in secrets]
    headers = {
        "webhook-id": str(message_id),
        "webhook-timestamp": str(int(sent_at.timestamp())),
        "webhook-signature": " ".join(signatures),
    }
    keys = [secret.removeprefix("whsec_") for secret in secrets]
    return Post(url, body, JSON_HEADERS | headers, [*keys, *signatures])


class Sender:
    """Keeps its connection between posts. Release the database's before sending."""

    def __init__(self) -> None:
        allowed = current_settings().private_upstreams
        self._context = UpstreamContext(allowed, TIMEOUT_SECONDS, patient=False)
        self._transport = Transport(self._context, secure=True)

    def send(self, post: Post) -> Outcome:
        try:
            reply = post_once(post.url, post.body, post.headers, self._context, self._transport)
        except SyncsteadError as failure:
            return Outcome(storable(failure.message))
        text = reply.body.decode(errors="replace")
        answer = text and without_secrets(text, [*post.secrets, *_secret_parts(reply.url)])
        status = f"{reply.status} {responses.get(reply.status, '')}".strip()
        error = None if reply.ok else f"{host_of(post.url)} answered HTTP {status}."
        return Outcome(error, reply.status, storable(answer[:_LONGEST_ANSWER]), reply.retry_after())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._transport.close()


def _secret_parts(url: httpx.URL) -> list[str]:
    sent = url.raw_path.decode()
    parts = [sent, url.path, *url.path.split("/"), *(v for _, v in url.params.multi_items())]
    parts += sent.partition("?")[0].split("/")
    return [part for part in parts if len(part) >= _SHORTEST_SECRET]
