"""What every route shares: the error shape, limits on input, headers and request ids."""

import io
import logging

import pytest
from flask import request, session

from app.core.logs import log_fields
from tests.support.api_client import refused_fields

READER = {"name": "reader", "scopes": ["connector:read"]}


def code_of(response):
    assert set(response.json["error"]) == {"code", "message", "details"}
    return response.status_code, response.json["error"]["code"]


def test_unknown_paths_and_methods_get_the_error_shape(admin):
    assert code_of(admin.get("/api/nothing")) == (404, "not_found")
    assert code_of(admin.delete("/api/tokens/not-a-uuid")) == (404, "not_found")
    wrong_method = admin.put("/api/tokens")
    assert code_of(wrong_method) == (405, "method_not_allowed")
    assert "POST" in wrong_method.headers["Allow"]


@pytest.mark.parametrize("header", ["", "Bearer", "Basic YTpi", "Bearer ss_api_0", "Bearer é"])
def test_a_request_without_a_valid_token_is_a_401(app, header):
    response = app.test_client().get("/api/me", headers={"Authorization": header})
    assert code_of(response) == (401, "unauthorized")
    assert response.headers["WWW-Authenticate"] == "Bearer"


def test_an_unreadable_body_is_a_400(admin):
    for body in (b"", b"{", b"\xff\xfe\xfd", b'{"name": NaN}', b"[" * 200_000, b"9" * 9000):
        assert code_of(admin.post("/api/tokens", data=body)) == (400, "bad_request"), body[:20]


def test_an_invalid_body_names_each_field(admin):
    def refused(body):
        return refused_fields(admin.post("/api/tokens", data=body))

    assert refused('{"scopes": ["root"], "colour": 1}') == ["colour", "name", "scopes.0"]
    assert refused(r'{"name": "a\u0000", "scopes": ["\ud800"]}') == ["name", "scopes.0"]
    assert refused("[]") == refused("null") == refused("[" * 70 + "]" * 70) == ["body"]


def test_a_body_past_the_limit_is_a_413_with_or_without_a_length(admin):
    body = b'{"name": "a", "scopes": ["admin"]}' + b" " * 1024 * 1024
    assert code_of(admin.post("/api/tokens", data=body)) == (413, "payload_too_large")
    chunked = admin.post(
        "/api/tokens",
        input_stream=io.BytesIO(body),
        headers={"Transfer-Encoding": "chunked"},
        environ_overrides={"wsgi.input_terminated": True},
    )
    assert code_of(chunked) == (413, "payload_too_large")


def test_lists_are_paged_within_bounds(admin):
    for _ in range(2):
        admin.post("/api/tokens", json=READER)

    second = admin.get("/api/tokens?page=2&pageSize=2").json

    assert [token["name"] for token in second.pop("data")] == ["tests"]
    assert second == {"page": 2, "pageSize": 2, "total": 3}
    assert admin.get("/api/tokens?page=&pageSize=&unknown=1").json["pageSize"] == 20
    assert admin.get("/api/tokens?page=999999999").json["data"] == []
    assert refused_fields(admin.get("/api/tokens?page=0&pageSize=1001")) == ["page", "pageSize"]


def test_a_fault_is_a_500_that_hides_its_cause_and_logs_it_under_the_request_id(app):
    @app.get("/api/broken")
    def broken():
        raise RuntimeError("an inner detail")

    def note_fields(record):
        logged.append((record.levelno, log_fields.get()))

    logged = []
    logger = logging.getLogger("app.web.errors")
    logger.addFilter(note_fields)
    response = app.test_client().get("/api/broken")
    logger.removeFilter(note_fields)

    assert code_of(response) == (500, "internal_error")
    assert "inner detail" not in response.text
    assert (logging.ERROR, {"request_id": response.headers["X-Request-Id"]}) in logged


def test_a_well_formed_request_id_is_kept(admin):
    def answered(given):
        return admin.get("/api/me", headers={"X-Request-Id": given}).headers["X-Request-Id"]

    assert answered("from-the-router-1") == "from-the-router-1"
    assert "<" not in answered("<not an id at all>")


def test_every_response_carries_the_security_headers(app):
    for path in ("/healthz", "/api/me", "/nothing"):
        headers = app.test_client().get(path).headers
        assert "default-src 'self'" in headers["Content-Security-Policy"]
        assert "unsafe" not in headers["Content-Security-Policy"]
        assert headers["X-Content-Type-Options"] == "nosniff"
        assert headers["X-Frame-Options"] == "DENY"


@pytest.fixture
def visit(app):
    @app.get("/api/visit")
    def visit():
        session["seen"] = True
        return request.remote_addr

    return lambda **options: app.test_client().get("/api/visit", **options)


def test_cookies_are_secure_over_https_and_still_work_over_http(visit):
    plain, secure = visit(), visit(base_url="https://localhost")

    assert "HttpOnly" in plain.headers["Set-Cookie"]
    assert "SameSite=Lax" in plain.headers["Set-Cookie"]
    assert "Secure" not in plain.headers["Set-Cookie"]
    assert "Strict-Transport-Security" not in plain.headers
    assert "Secure" in secure.headers["Set-Cookie"]
    assert "Strict-Transport-Security" in secure.headers


FORWARDED = {"X-Forwarded-For": "192.0.2.1, 192.0.2.2"}


def test_a_forwarded_address_is_ignored_by_default(visit):
    assert visit(headers=FORWARDED).text == "127.0.0.1"


@pytest.mark.environment(SYNCSTEAD_TRUSTED_PROXIES="1")
def test_only_the_trusted_proxy_says_who_the_client_is(visit):
    assert visit(headers=FORWARDED).text == "192.0.2.2"


def test_the_openapi_document_describes_a_route_as_it_is_declared(app):
    document = app.test_client().get("/api/openapi.json").json

    creating = document["paths"]["/api/tokens"]["post"]
    assert creating["security"] == [{"token": ["admin"]}]
    assert {"201", "400", "401", "403", "413", "422"} <= set(creating["responses"])
    assert "expiresAt" in document["components"]["schemas"]["TokenRequest"]["properties"]
    entries = [entry for path in document["paths"].values() for entry in path.values()]
    assert all(entry["summary"] for entry in entries)
    assert len({entry["operationId"] for entry in entries}) == len(entries)
