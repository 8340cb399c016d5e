"""The current workspace's keys for licences. The first is made when it is first needed."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from joserfc import jws
from joserfc.jwk import ECKey
from sqlalchemy import Select, delete, select

from app.accounts import audit
from app.core import json_codec
from app.core.clock import now
from app.core.database import action, current_workspace_id, db, lock_named
from app.core.secrets import seal, unseal
from app.core.settings import current_settings
from app.feed.models import SigningKey

_ALGORITHM = "ES256"


def listed_keys() -> Sequence[SigningKey]:
    """The one that signs, then each former one while a licence of its own can be valid."""
    is_needed = SigningKey.retired_at.is_(None) | (SigningKey.needed_until > now())
    query = _own_keys().where(is_needed).order_by(SigningKey.retired_at.desc().nulls_first())
    return db.session.scalars(query).all()


def public_keys() -> list[dict[str, Any]]:
    """Makes the first key, since a replica must have it before it is given a licence."""
    if not (keys := listed_keys()):
        with action():
            keys = [_locked_current_key() or _add_key()]
    return [key.public_jwk for key in keys]


@action()
def sign(claims: Mapping[str, Any]) -> str:
    key = _locked_current_key() or _add_key()
    # The lifetime of licences may be shorter by the time that this key is retired.
    key.needed_until = max(key.needed_until, datetime.fromtimestamp(claims["exp"], UTC))
    private = ECKey.import_key(json_codec.loads(unseal(key.sealed_private_jwk or b"")))
    header = {"alg": _ALGORITHM, "typ": "JWT", "kid": key.public_jwk["kid"]}
    return jws.serialize_compact(header, json_codec.dumps(claims), private, [_ALGORITHM])


@action()
def rotate(revoke_former: bool = False) -> SigningKey:
    """With `revoke_former`, every earlier licence fails on a device once that has pulled."""
    if former := _locked_current_key():
        former.retired_at, former.sealed_private_jwk = now(), None
        former.needed_until = max(former.needed_until, now() + current_settings().license_lifetime)
        db.session.flush()
    dropping = delete(SigningKey).filter_by(workspace_id=current_workspace_id())
    is_spent = SigningKey.needed_until <= now()
    db.session.execute(dropping if revoke_former else dropping.where(is_spent))
    key = _add_key()
    if revoke_former:
        audit.record("signing_keys_revoked", kid=key.public_jwk["kid"])
    else:
        audit.record("signing_key_rotated", kid=key.public_jwk["kid"])
    return key


def _own_keys() -> Select[SigningKey]:
    return select(SigningKey).filter_by(workspace_id=current_workspace_id())


def _locked_current_key() -> SigningKey | None:
    """The lock is by name, since there may be no row yet."""
    lock_named(f"signing key of {current_workspace_id()}")
    query = _own_keys().filter_by(retired_at=None)
    return db.session.scalar(query.execution_options(populate_existing=True))


def _add_key() -> SigningKey:
    pair = ECKey.generate_key("P-256", {"use": "sig", "alg": _ALGORITHM}, auto_kid=True)
    private = json_codec.dumps(pair.as_dict(private=True)).decode()
    key = SigningKey(public_jwk=pair.as_dict(private=False), sealed_private_jwk=seal(private))
    db.session.add(key)
    db.session.flush()
    return key
