import re
import subprocess
import sys

from app.ingest.push.drain import drain
from tests.support.api_client import create_token
from tests.support.commands import CHECKOUT
from tests.support.http_server import LoopbackServer, Response


def test_the_docs_example_prints_what_it_says_online_and_offline(
    app, workspace_id, admin, live_server, tmp_path
):
    page = (CHECKOUT / "docs" / "replica.md").read_text()
    set_up, on_the_tablet, printed = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)

    def run(script, url, **tokens):
        variables = {"PYTHONPATH": CHECKOUT / "client" / "src", "SYNCSTEAD_URL": url, **tokens}
        command = [sys.executable, "-S", "-c", script]
        return subprocess.check_output(command, env=variables, cwd=tmp_path, text=True, timeout=60)

    token = run(set_up, live_server, SYNCSTEAD_TOKEN=create_token(app, workspace_id, "admin"))
    connector_id = admin.get("/api/connectors/tenant").json["id"]
    with app.app_context():
        drain(connector_id, 60)

    assert run(on_the_tablet, live_server, DEVICE_TOKEN=token) == printed
    with LoopbackServer(lambda request: Response(wire=[])) as hanging_up:
        assert run(on_the_tablet, hanging_up.url, DEVICE_TOKEN=token) == printed
