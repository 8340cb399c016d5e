import re

import pytest
from sqlalchemy import select

from app.accounts import users, workspaces
from app.accounts.models import AuditEntry, Token, Workspace
from app.core.database import db

pytestmark = pytest.mark.usefixtures("workspace_id")


def whose(app, token):
    return app.test_client().get("/api/me", headers={"Authorization": f"Bearer {token.strip()}"})


def roles_of(app, email, password):
    with app.app_context():
        account = users.authenticate(email, password)
    return account and {joined.slug: joined.role for joined in account.workspaces}


def printed_password(output):
    return re.search(r"Password: (\S+)", output)[1]


def test_a_token_is_printed_alone_with_its_scopes_and_its_workspace(deployed, app):
    deployed.output("workspace", "create", "sales")
    scopes = ("--scope", "connector:read", "--scope", "connector:update")
    printed = deployed.output("token", "create", "--name", "x", *scopes, "--workspace", "sales")
    assert re.fullmatch(r"ss_api_\w+\n", printed)
    me = whose(app, printed).json
    assert (me["workspace"]["slug"], me["scopes"]) == ("sales", list(scopes[1::2]))


def test_a_feed_token_follows_the_named_aggregates(deployed, in_workspace):
    grants = ("--aggregate", "tenant.role", "--aggregate", "tenant.membership:userId")
    grants += ("--except-status", "tenant.role:Draft", "--except-status", "tenant.role:on hold")
    deployed.output(
        "token", "create", "--name", "x", "--scope", "feed", "--subject", "u-7", *grants
    )
    token = db.session.scalar(select(Token))
    assert (token.subject, token.aggregates) == (
        "u-7",
        [
            {"name": "tenant.role", "exceptStatus": ["draft", "on hold"]},
            {"name": "tenant.membership", "ownerAttribute": "userId"},
        ],
    )


def test_a_user_gets_the_piped_password_until_it_is_reset(deployed, app):
    arguments = ("user", "create", "Ada@Example.com", "--role", "viewer", "--password-stdin")
    assert "sésame" not in deployed.output(*arguments, stdin="ouvre toi, sésame \r\n")
    assert roles_of(app, "ada@example.com", "ouvre toi, sésame ") == {"default": "viewer"}

    password = printed_password(deployed.output("user", "reset-password", "ada@example.com"))
    assert roles_of(app, "ada@example.com", "ouvre toi, sésame ") is None
    assert roles_of(app, "ada@example.com", password) == {"default": "viewer"}


def test_a_user_added_to_a_second_workspace_keeps_the_first_password(deployed, app):
    with app.app_context():
        workspaces.create_workspace("sales")
    password = printed_password(deployed.output("user", "create", "ada@example.com"))
    again = deployed.output("user", "create", "ada@example.com", "--workspace", "sales")
    assert "keeps its password" in again
    assert roles_of(app, "ada@example.com", password) == {"default": "admin", "sales": "admin"}


def test_a_workspace_is_suspended_and_resumed_in_the_command_lines_name(deployed, in_workspace):
    for verb, suspended in (("suspend", True), ("resume", False)):
        deployed.output("workspace", verb, "default")
        assert db.session.scalar(select(Workspace.suspended_at.is_not(None))) is suspended
    assert set(db.session.execute(select(AuditEntry.event, AuditEntry.initiator))) == {
        ("workspace_suspended", "command line"),
        ("workspace_resumed", "command line"),
    }


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("workspace create default", "The workspace default exists already."),
        ("user create ada@example.com --workspace nowhere", "There is no workspace nowhere."),
        ("user create ada@example.com --password-stdin", "password: must have 8"),
    ],
)
def test_a_mistake_gets_one_line(deployed, arguments, expected):
    assert expected in deployed.refusal(*arguments.split())
