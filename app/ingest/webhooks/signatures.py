"""Whether a webhook comes from whoever holds the connector's secret."""

import hmac
from collections.abc import Mapping, Sequence

from standardwebhooks import Webhook, WebhookVerificationError

from app.core.errors import Unauthenticated

_STANDARD_HEADERS = ("webhook-id", "webhook-timestamp", "webhook-signature")
_PLAIN_HEADERS = ("x-webhook-signature", "x-hub-signature-256")


def require_signature(secrets: Sequence[str], headers: Mapping[str, str], body: bytes) -> None:
    """`headers` are in lower case. The refusal quotes nothing that the sender wrote."""
    plain = [headers[name] for name in _PLAIN_HEADERS if headers.get(name)]
    if any(_is_plain_signature(value, secret, body) for value in plain for secret in secrets):
        return
    if headers.get("webhook-signature"):
        _require_standard_signature(secrets, headers, body)
    elif plain:
        raise Unauthenticated(
            "The signature does not match. It must be the hex HMAC-SHA256 of the exact body, "
            "keyed with the secret's whole text."
        )
    else:
        raise Unauthenticated(
            "The request is not signed. Send the Standard Webhooks headers, X-Webhook-Signature "
            "or X-Hub-Signature-256."
        )


def same_secret(presented: str, expected: str) -> bool:
    return hmac.compare_digest(presented.encode(errors="replace"), expected.encode())


def _is_plain_signature(value: str, secret: str, body: bytes) -> bool:
    expected = hmac.digest(secret.encode(), body, "sha256").hex()
    return same_secret(value.strip().lower().removeprefix("sha256="), expected)


def _require_standard_signature(
    secrets: Sequence[str], headers: Mapping[str, str], body: bytes
) -> None:
    signed = {name: headers.get(name, "") for name in _STANDARD_HEADERS}
    if missing := [name for name, value in signed.items() if not value]:
        raise Unauthenticated(f"The header {missing[0]} is missing.")
    problem = ""
    for secret in secrets:
        try:
            Webhook(secret).verify(body, signed, json_parse=False)
        except (WebhookVerificationError, ValueError) as error:
            problem = str(error).lower()
        else:
            return
    if "timestamp" in problem:
        raise Unauthenticated(
            "The webhook-timestamp is over 5 minutes from now. Check the sender's clock."
        )
    if "headers" in problem:
        raise Unauthenticated("The webhook-timestamp must be a number of seconds since 1970.")
    raise Unauthenticated("The webhook-signature does not match this body and secret.")
