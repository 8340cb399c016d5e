from datetime import datetime
from typing import Literal
from uuid import UUID

from pydantic import AliasPath, Field

from app.accounts import members
from app.accounts.models import Member
from app.accounts.permissions import ADMIN
from app.core.paging import Paged
from app.core.validation import Schema
from app.web.inputs import PageQuery
from app.web.outputs import PagedList, View
from app.web.routing import ApiBlueprint

blueprint = ApiBlueprint("Members", __name__)

Role = Literal["viewer", "operator", "admin"]


class RoleChange(Schema):
    role: Role


class MemberRequest(Schema):
    email: str = Field(examples=["ada@example.com"])
    role: Role = "viewer"


class MemberView(View):
    id: UUID = Field(validation_alias="user_id")
    email: str = Field(validation_alias=AliasPath("user", "email"))
    role: Role
    created_at: datetime


class NewMemberView(MemberView):
    password: str | None = Field(description="Shown this once. Null if the account existed.")


@blueprint.operation("GET /api/members", ADMIN, returns=PagedList[MemberView])
def list_members(query: PageQuery) -> Paged[Member]:
    """List the workspace's members"""
    return members.list_members(query.paging)


@blueprint.operation("POST /api/members", ADMIN, returns={201: NewMemberView}, errors=[409])
def add_member(body: MemberRequest) -> NewMemberView:
    """Add a member"""
    added = members.add_member(body.email, body.role)
    return NewMemberView(**dict(MemberView.model_validate(added.member)), password=added.password)


@blueprint.operation("PATCH /api/members/<member_id>", ADMIN, returns=MemberView, errors=[409])
def change_role(member_id: UUID, body: RoleChange) -> Member:
    """Change a member's role

    The last admin stays one.
    """
    return members.change_role(member_id, body.role)


@blueprint.operation("DELETE /api/members/<member_id>", ADMIN, errors=[409])
def remove_member(member_id: UUID) -> None:
    """Remove a member

    The last admin stays.
    """
    members.remove_member(member_id)
