import pytest

from app.web.throttling import TooManyRequests, authenticate_throttled
from tests.support.api_client import api_client, client_with
from tests.support.dashboard import PASSWORD, add_user

FIVE_A_MINUTE = pytest.mark.environment(SYNCSTEAD_REQUESTS_PER_MINUTE="5")


@FIVE_A_MINUTE
def test_each_token_has_an_allowance_of_its_own(app, workspace_id, admin):
    statuses = [admin.get(path).status_code for path in ("/api/me", "/api/tokens") * 3]
    refusal = admin.get("/api/me")

    assert statuses == [200] * 5 + [429]
    assert refusal.json["error"]["code"] == "rate_limited"
    assert 1 <= int(refusal.headers["Retry-After"]) <= 60
    assert api_client(app, workspace_id).get("/api/me").status_code == 200
    assert admin.get("/healthz").status_code == 200


@pytest.mark.environment(SYNCSTEAD_REQUESTS_PER_MINUTE="1500")
def test_every_request_is_counted_in_redis_where_all_processes_see_it(app):
    app.add_url_rule("/api/quick", view_func=lambda: "")
    client, redis = app.test_client(), app.extensions["redis"]
    for _ in range(31):
        client.get("/api/quick")
    client.get("/healthz"), client.get("/readyz")
    (counter,) = redis.keys(f"{app.config['SETTINGS'].redis_prefix}limits*")
    assert redis.get(counter) == b"31"

    redis.incrby(counter, 1466)

    assert [client.get("/api/quick").status_code for _ in range(5)] == [200] * 3 + [429] * 2


@FIVE_A_MINUTE
def test_made_up_tokens_share_one_allowance(app):
    statuses = [client_with(app, f"ss_api_{n}").get("/api/me").status_code for n in range(6)]
    assert statuses == [401] * 5 + [429]


def log_in(app, email, password, address="192.0.2.1"):
    with app.test_request_context(environ_base={"REMOTE_ADDR": address}):
        return authenticate_throttled(email, password)


def test_ten_wrong_passwords_stop_that_address_from_trying_that_account(app):
    email, colleague = add_user(app), add_user(app, "viewer")
    for _ in range(10):
        assert log_in(app, email.upper(), "a guess") is None

    with pytest.raises(TooManyRequests):
        log_in(app, email, PASSWORD)
    assert log_in(app, colleague, PASSWORD).email == colleague
    assert log_in(app, email, PASSWORD, address="192.0.2.2").email == email


def test_guesses_from_many_addresses_are_stopped_too(app):
    for n in range(50):
        assert log_in(app, "ada@example.test", "a guess", f"192.0.2.{n}") is None
    with pytest.raises(TooManyRequests):
        log_in(app, "ada@example.test", "a guess", "192.0.2.200")


def test_the_right_password_is_never_counted(app):
    email = add_user(app)
    assert all(log_in(app, email, PASSWORD) for _ in range(12))
