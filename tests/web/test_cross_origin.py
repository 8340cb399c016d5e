import pytest

from tests.support.api_client import api_client

ORIGIN = {"Origin": "https://charts.example.com"}
ALLOWED = "Access-Control-Allow-Origin"


def test_the_feeds_answers_and_errors_can_be_read_from_any_origin(app, workspace_id):
    admin = api_client(app, workspace_id)
    answers = [
        admin.get("/sync/v1/aggregates", headers=ORIGIN),
        app.test_client().get("/sync/v1/aggregates", headers=ORIGIN),
        admin.get("/sync/v1/absent", headers=ORIGIN),
        admin.post("/sync/v1/check", headers=ORIGIN),
    ]

    assert [answer.status_code for answer in answers] == [200, 401, 404, 400]
    for answer in answers:
        assert answer.headers[ALLOWED] == "*"
        assert {"ETag", "Retry-After"} <= answer.access_control_expose_headers.as_set(True)
        assert not {"Access-Control-Allow-Credentials", "Set-Cookie"} & set(answer.headers.keys())


@pytest.mark.environment(SYNCSTEAD_REQUESTS_PER_MINUTE="1")
def test_a_preflight_needs_no_token_and_passes_the_rate_limit(app):
    asking = ORIGIN | {"Access-Control-Request-Method": "GET"}
    answers = [app.test_client().options("/sync/v1/pull", headers=asking) for _ in range(3)]

    assert [(answer.status_code, answer.headers[ALLOWED]) for answer in answers] == [(200, "*")] * 3
    assert {"authorization", "if-none-match"} <= answers[0].access_control_allow_headers.as_set()


def test_nothing_else_is_open_to_other_origins(app, workspace_id):
    admin = api_client(app, workspace_id)
    for path in ("/api/me", "/login", "/static/dashboard.js"):
        for method in ("GET", "OPTIONS"):
            with admin.open(path, method=method, headers=ORIGIN) as answer:
                assert ALLOWED not in answer.headers
