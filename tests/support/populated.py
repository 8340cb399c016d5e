"""A workspace that has one of everything, made through the API."""

from dataclasses import dataclass

from flask.testing import FlaskClient

from tests.support.api_client import (
    add_connector,
    api_client,
    create_workspace,
    created,
    listed,
    sync,
)
from tests.support.faulty_upstream import group, user


@dataclass
class Populated:
    admin: FlaskClient
    # A real value for each variable that a route's path can hold.
    values: dict[str, object]
    # The connectors' ids by type.
    connectors: dict[str, str]

    def values_for(self, rule):
        return self.values


def populate(app, slug, upstream):
    """Its users are shared with a new workspace, `<slug>-reader`."""
    workspace_id = create_workspace(app, slug)
    create_workspace(app, f"{slug}-reader")
    admin = api_client(app, workspace_id)
    connectors = {
        "command": add_connector(admin, "hr", "command", upstream.command_settings())["id"],
        "push": add_connector(admin, "shop", "push")["id"],
        "csv": add_connector(admin, "sheet", "csv")["id"],
    }
    share = {"workspace": f"{slug}-reader", "resourceTypes": ["user"]}
    token = {"name": "spare", "scopes": ["connector:read"]}
    values = {
        "project_id": workspace_id,
        "connector_id": connectors["command"],
        "resource_type": "user",
        "external_id": "u-1",
        "run_id": _run_several_times(admin, upstream),
        "number": 1,
        "resource_id": listed(admin.get("/api/connectors/hr/resources?type=user"), "id")[0],
        "share_id": created(admin.post("/api/connectors/hr/shares", json=share))["id"],
        "token_id": created(admin.post("/api/tokens", json=token))["id"],
        "member_id": created(admin.post("/api/members", json={"email": f"bo@{slug}.test"}))["id"],
    }
    return Populated(admin, values, connectors)


def _run_several_times(admin, upstream):
    """Leaves history, a tombstone and a listing that is still open. Gives a good run's id."""
    upstream.put("group", group(1, ["u-1"]))
    upstream.add_users(3)
    sync(admin, "hr", "group")
    sync(admin, "hr", staleRetention="0s", pageSize=1)
    upstream.put("user", user(1, desk=7))
    upstream.remove("user", "u-3")
    good = sync(admin, "hr")
    upstream.reply({"success": False, "error": "busy"}, page=2)
    sync(admin, "hr")
    upstream.heal()
    return good["id"]
