"""The secret with which a connector's webhooks are signed, and its rotation."""

import secrets
from base64 import b64encode
from datetime import datetime, timedelta

from app.accounts import audit
from app.connectors.models import Connector
from app.core.clock import now
from app.core.database import action
from app.core.secrets import seal, unseal

DEFAULT_OVERLAP = timedelta(hours=24)


def new_webhook_secret() -> str:
    return "whsec_" + b64encode(secrets.token_bytes(32)).decode()


def accepted_webhook_secrets(connector: Connector) -> list[str]:
    old, expires_at = connector.sealed_old_webhook_secret, connector.old_webhook_secret_expires_at
    return secrets_in_use(connector.sealed_webhook_secret, old, expires_at)


def secrets_in_use(current: bytes, old: bytes | None, old_expires_at: datetime | None) -> list[str]:
    """The current one and, during its overlap, the old one. Raises WrongSecretKey."""
    overlapping = [old] if old and old_expires_at and old_expires_at > now() else []
    return [unseal(sealed) for sealed in (current, *overlapping)]


@action()
def rotate_webhook_secret(connector: Connector, overlap: timedelta = DEFAULT_OVERLAP) -> str:
    """The old secret stays valid for `overlap`, so that the sender can switch without loss."""
    secret = new_webhook_secret()
    connector.sealed_old_webhook_secret = connector.sealed_webhook_secret
    connector.old_webhook_secret_expires_at = now() + overlap
    connector.sealed_webhook_secret = seal(secret)
    audit.record("webhook_secret_rotated", connector.id, overlapSeconds=overlap.total_seconds())
    return secret
