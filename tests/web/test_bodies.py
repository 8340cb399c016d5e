import io
import json
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from app.core.database import db
from tests.support.dashboard import PASSWORD, Visit, add_user
from tests.support.mirrored import wait_until
from tests.support.sources import Shop, Source, products, run_sql

MEGABYTE = 2**20


def push(shop, megabytes):
    body = json.dumps({"products": products(1)}).encode().ljust(int(megabytes * MEGABYTE))
    return shop.client.post(f"{shop.project}/sync/delta", data=body)


@pytest.mark.environment(SYNCSTEAD_CLIENT_TIMEOUT_SECONDS="0.1")
def test_large_bodies_take_turns_and_smaller_ones_pass_them(app, environment, admin):
    busy, other = Shop(admin, "busy"), Shop(admin, "other")
    push(busy, 0)
    with ThreadPoolExecutor(1) as pool, psycopg.connect(environment["DATABASE_URL"]) as database:
        database.execute("SET syncstead.maintenance = on")
        database.execute("SELECT FROM push_source FOR UPDATE")
        first = pool.submit(push, busy, 30)
        wait_until(lambda: run_sql(app, "SELECT 1 FROM pg_locks WHERE NOT granted"))

        refusal = push(other, 3)
        assert (refusal.status_code, refusal.headers["Retry-After"]) == (503, "5")
        assert [push(other, size).status_code for size in (0.5, 1.5)] == [202, 202]

        database.rollback()
        assert first.result().status_code == 202
    assert push(other, 3).status_code == 202


def test_a_form_of_many_parts_is_refused(admin):
    files = Source(admin, "files", "csv")
    fields = {f"field{n}": "x" for n in range(40)} | {"file": (io.BytesIO(b"id\n1"), "a.csv")}

    answer = admin.post(f"{files.path}/upload/user", data=fields)

    assert answer.status_code == 413
    assert "over 32 parts" in answer.json["error"]["message"]


@pytest.mark.parametrize("method", ["POST", "GET"])
def test_a_form_is_received_without_a_database_connection(app, method):
    visit, held = Visit(app), []
    visit.post("/login", {"email": add_user(app), "password": PASSWORD})

    class Watched(io.BytesIO):
        def read(self, size):
            held.append(db.engine.pool.checkedout())
            return super().read(size)

    form = {"input_stream": Watched(b"a=b"), "content_type": "application/x-www-form-urlencoded"}
    visit.client.open("/logout" if method == "POST" else "/", method=method, **form)

    assert set(held) == {0}
