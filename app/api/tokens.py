from datetime import datetime
from typing import Any
from uuid import UUID

from pydantic import Field

from app.accounts import tokens
from app.accounts.models import Token
from app.accounts.permissions import ADMIN
from app.accounts.tokens import ScopeName, TokenRequest
from app.core.paging import Paged
from app.upstreams.registry import PUSH_TYPES
from app.web.inputs import PageQuery
from app.web.outputs import PagedList, View
from app.web.routing import ANY_TOKEN, ApiBlueprint, current_bearer

blueprint = ApiBlueprint("Tokens", __name__)


class WorkspaceView(View):
    id: UUID
    slug: str
    name: str


class Me(View):
    workspace: WorkspaceView
    scopes: list[str]
    collections: list[str] | None = Field(None, description="Only if it is narrowed to them.")
    fields: list[str] | None = Field(None, description="Only if it is narrowed to them.")


class GrantView(View):
    name: str
    owner_attribute: str | None = Field(
        None, description="Only if it has one.", exclude_if=lambda value: value is None
    )
    except_status: list[str] | None = Field(
        None, description="Only if it has any. In lower case.", exclude_if=lambda value: not value
    )


class TokenView(View):
    id: UUID
    name: str
    hint: str = Field(description="The token's first characters.")
    scopes: list[ScopeName]
    connector_id: UUID | None
    subject: str | None
    aggregates: list[GrantView] | None
    collections: list[str] | None
    fields: list[str] | None
    expires_at: datetime | None
    last_used_at: datetime | None = Field(
        description="Exact for the push API, otherwise to within a minute."
    )
    created_at: datetime


class NewTokenView(TokenView):
    token: str = Field(description="Shown this once.")


@blueprint.operation("GET /api/me", ANY_TOKEN, returns=Me)
def get_me() -> dict[str, Any]:
    """Get this token's workspace and scopes"""
    bearer = current_bearer()
    workspace = WorkspaceView(
        id=bearer.workspace_id, slug=bearer.workspace_slug, name=bearer.workspace_name
    )
    narrowing = {"collections": bearer.collections, "fields": bearer.fields}
    return Me(workspace=workspace, scopes=bearer.scopes, **narrowing).model_dump(exclude_none=True)


@blueprint.operation("GET /api/tokens", ADMIN, returns=PagedList[TokenView])
def list_tokens(query: PageQuery) -> Paged[Token]:
    """List tokens, newest first"""
    return tokens.list_tokens(query.paging)


@blueprint.operation("POST /api/tokens", ADMIN, returns={201: NewTokenView})
def create_token(body: TokenRequest) -> NewTokenView:
    """Create a token"""
    created = tokens.create_token(body, PUSH_TYPES)
    return NewTokenView(**dict(TokenView.model_validate(created.token)), token=created.secret)


@blueprint.operation("DELETE /api/tokens/<token_id>", ADMIN)
def revoke_token(token_id: UUID) -> None:
    """Revoke a token at once"""
    tokens.revoke_token(token_id)
