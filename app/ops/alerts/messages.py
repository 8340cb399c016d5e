"""A delivery as an HTTP request: a signed webhook, or a Slack message."""

from html import escape
from typing import Any

from app.core import json_codec
from app.core.clock import iso
from app.core.secrets import unseal
from app.ops.alerts.models import Delivery, Destination
from app.outbound.posting import JSON_HEADERS, Post, signed_post


def as_post(delivery: Delivery, destination: Destination) -> Post:
    """Raises WrongSecretKey."""
    url = unseal(destination.sealed_url)
    if destination.sealed_signing_secret is None:
        return Post(url, json_codec.dumps(_slack_message(delivery)), JSON_HEADERS)
    event = {
        "type": delivery.event,
        "timestamp": iso(delivery.created_at),
        "data": {"message": delivery.message, **delivery.data},
    }
    secret = unseal(destination.sealed_signing_secret)
    return signed_post(url, delivery.id, json_codec.dumps(event), [secret])


def _slack_message(delivery: Delivery) -> dict[str, Any]:
    """Names and upstreams' words must not become mentions, links or formatting."""
    text = f"Syncstead ({delivery.data['workspace']['name']}): {delivery.message}"
    # Services that copy Slack's format heed a bare @channel, which a zero-width space breaks up.
    text = escape(text, quote=False).replace("@", "@\u200b")
    return {"text": text, "mrkdwn": False, "unfurl_links": False, "unfurl_media": False}
