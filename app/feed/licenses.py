"""Issuing a licence: the server's signed word that a subject may open a bundle, and with what."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from app.accounts.bearers import Bearer
from app.core.clock import now
from app.core.database import release_connection
from app.core.errors import Forbidden
from app.core.settings import current_settings
from app.feed.aggregates import aggregate_name, current_catalog, open_aggregate
from app.feed.checks import Device, MirroredRecords
from app.feed.signing_keys import sign
from syncstead_client.access import MEMBERSHIP, PROFILE, Profile


class License(NamedTuple):
    license: str
    expires_at: datetime


class NotLicensed(Forbidden):
    code = "license_refused"


def issue_license(
    bearer: Bearer, bundle_id: str, bundle_sha256: str, connector: str | None = None
) -> License:
    if bearer.subject is None:
        raise NotLicensed("A licence is for a feed token's subject, and this token has none.")
    device = Device(bearer, bearer.subject, connector)
    if not device.records.follows(MEMBERSHIP):
        raise NotLicensed("A licence needs an active membership, and this token follows none.")
    profile = _profile_of(bearer, device)
    if refusal := device.access.refusal or profile.refusal:
        raise NotLicensed(refusal)
    # Signing writes, which would conflict with other signers in the device's snapshot.
    release_connection()
    issued_at = now().replace(microsecond=0)
    expires_at = issued_at + current_settings().license_lifetime
    claims = {
        "tenantId": str(bearer.workspace_id),
        "sub": bearer.subject,
        "bundleId": bundle_id,
        "bundleSha256": bundle_sha256.lower(),
        "iat": int(issued_at.timestamp()),
        "exp": int(expires_at.timestamp()),
        "settings": profile.settings,
    }
    return License(sign(claims), expires_at)


def _profile_of(bearer: Bearer, device: Device) -> Profile:
    """Also if the token does not see it. Otherwise a narrower token would lift `mfaRequired`."""
    name = aggregate_name(device.records.aggregates[MEMBERSHIP].connector.slug, PROFILE)
    if device.access.profile.exists or name not in current_catalog().heads:
        return device.access.profile
    profiles = open_aggregate(replace(bearer, aggregates=None), name)
    return Profile(MirroredRecords({PROFILE: profiles}), bearer.subject)
