"""From the Push page and the API reference to a first record."""

import json
import os
import re
import subprocess
from html import unescape

from tests.support.api_client import api_client, create_token
from tests.support.sources import Source


def test_the_commands_on_the_page_push_a_record(app, workspace_id, admin, live_server):
    shop = Source(api_client(app, workspace_id), "Shop", "push")
    token = create_token(app, workspace_id, "connector_write", connectorId=shop.id)
    page = admin.get(f"/connectors/{shop.id}/push").text.replace("http://localhost", live_server)
    commands = [unescape(block) for block in re.findall(r"<pre>(.*?)</pre>", page, re.S)]

    pasted = subprocess.run(
        ["sh", "-e"],
        input="\necho\n".join(commands),
        env={"PATH": os.environ["PATH"], "TOKEN": token},
        capture_output=True,
        text=True,
        check=True,
    )

    welcome, accepted, job = map(json.loads, filter(None, pasted.stdout.splitlines()))
    assert (welcome["connectorId"], job["id"]) == (shop.id, accepted["jobId"])
    assert job["warnings"] == []
    shop.drain()
    record = shop.resources()["e-1"]
    assert (record["email"], record["attributes"]) == (
        "ada@example.com",
        {"department": "Research"},
    )


def test_the_reference_gives_a_records_shape_wherever_one_is_sent(admin):
    page = admin.get("/reference").text
    bodies = {"pushPushFull": "resources[]", "pushPushDelta": "resources[]"}

    for operation, within in (bodies | {"webhooksReceiveWebhook": "data"}).items():
        section = page.partition(f'id="{operation}"')[2].partition("</details>")[0]
        for name in ("externalId", "displayName", "email", "attributes"):
            assert f"<code>{within}.{name}</code>" in section
    assert "resources[].externalId string or integer, required" in admin.read("/reference")
