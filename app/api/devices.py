"""What a device decides offline, asked of the server: permission checks and licences."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field

from app.accounts.permissions import ADMIN, FEED
from app.api.feed import TenantQuery
from app.core.validation import Schema
from app.feed import checks, signing_keys
from app.feed.aggregates import admit
from app.feed.licenses import License, issue_license
from app.records.record import MAX_ID_BYTES
from app.web.outputs import View
from app.web.routing import ApiBlueprint, current_bearer
from syncstead_client import Decision

blueprint = ApiBlueprint("Checks and licences", __name__)

_Name = Annotated[str, Field(min_length=1, max_length=MAX_ID_BYTES)]
_CONNECTOR = "The UUID or slug of the connector that has the memberships."


class CheckRequest(Schema):
    resource: str = Field(examples=["chart"])
    action: str = Field(examples=["edit"])
    attributes: dict[str, Any] | None = Field(
        None, description="What conditions read as `resource`."
    )
    subject: _Name | None = Field(None, description="Required, except of a feed token.")
    connector: _Name | None = Field(
        None, description=f"{_CONNECTOR} Required, except of a feed token."
    )


class DecisionView(View):
    allowed: bool
    reason: str


class LicenseRequest(Schema):
    bundle_id: _Name
    bundle_sha256: str = Field(pattern="^[0-9a-fA-F]{64}$")
    connector: _Name | None = Field(None, description=f"{_CONNECTOR} Only if several have.")


class LicenseView(View):
    license: str = Field(description="A compact JWS, signed with ES256.")
    expires_at: datetime


class PublicKey(View):
    kid: str
    kty: Literal["EC"]
    crv: Literal["P-256"]
    alg: Literal["ES256"]
    use: Literal["sig"]
    x: str
    y: str


class KeySet(View):
    keys: list[PublicKey] = Field(description="The one that signs comes first.")


class RotationRequest(Schema):
    revoke_former: bool = Field(
        False, description="After a leak: every earlier licence fails once its device has pulled."
    )


@blueprint.operation("POST /sync/v1/check", FEED, returns=DecisionView, errors=[404], strict=True)
def check_permission(query: TenantQuery, body: CheckRequest) -> Decision:
    """Ask whether a subject may do something

    The answer and its reason are those of a replica that has just pulled with this token.
    """
    bearer, attributes = current_bearer(), body.attributes or {}
    admit(bearer, query.tenant_id)
    return checks.check(
        bearer, body.resource, body.action, attributes, body.subject, body.connector
    )


@blueprint.operation(
    "POST /sync/v1/licenses", FEED, returns={201: LicenseView}, errors=[404], strict=True
)
def create_license(query: TenantQuery, body: LicenseRequest) -> License:
    """Issue a licence for a feed token's subject

    Without an active membership, or while the profile is stale, suspended or closed, it is a 403.
    """
    admit(current_bearer(), query.tenant_id)
    return issue_license(current_bearer(), body.bundle_id, body.bundle_sha256, body.connector)


@blueprint.operation("GET /sync/v1/keys", FEED, returns=KeySet, errors=[404], strict=True)
def list_public_keys(query: TenantQuery) -> dict[str, Any]:
    """Get the public keys that verify licences, as a JWK set

    A former key stays for as long as a licence of its own can be valid.
    """
    admit(current_bearer(), query.tenant_id)
    return {"keys": signing_keys.public_keys()}


@blueprint.operation("POST /api/signing-key/rotate", ADMIN, returns=PublicKey, strict=True)
def rotate_signing_key(body: RotationRequest) -> dict[str, Any]:
    """Sign licences with a new key from now on"""
    return signing_keys.rotate(body.revoke_former).public_jwk
