"""A delivery as an HTTP request: a signed webhook, or a Slack message."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

from standardwebhooks import Webhook

from app.core import json_codec
from app.core.clock import iso, now
from app.core.secrets import unseal
from app.ops.alerts.models import Delivery, Destination

_JSON = {"Content-Type": "application/json"}


@dataclass(frozen=True)
class Post:
    url: str = field(repr=False)
    body: bytes
    headers: dict[str, str]


def as_post(delivery: Delivery, destination: Destination) -> Post:
    """Raises WrongSecretKey."""
    url = unseal(destination.sealed_url)
    if destination.sealed_signing_secret is None:
        return Post(url, json_codec.dumps(_slack_message(delivery)), _JSON)
    event = {
        "type": delivery.event,
        "timestamp": iso(delivery.created_at),
        "data": {"message": delivery.message, **delivery.data},
    }
    body, sent_at = json_codec.dumps(event), now()
    signer = Webhook(unseal(destination.sealed_signing_secret))
    signed = {
        "webhook-id": str(delivery.id),
        "webhook-timestamp": str(int(sent_at.timestamp())),
        "webhook-signature": signer.sign(str(delivery.id), sent_at, body.decode()),
    }
    return Post(url, body, _JSON | signed)


def _slack_message(delivery: Delivery) -> dict[str, Any]:
    """Names and upstreams' words must not become mentions, links or formatting."""
    text = f"Syncstead ({delivery.data['workspace']['name']}): {delivery.message}"
    # Services that copy Slack's format heed a bare @channel, which a zero-width space breaks up.
    text = escape(text, quote=False).replace("@", "@\u200b")
    return {"text": text, "mrkdwn": False, "unfurl_links": False, "unfurl_media": False}
