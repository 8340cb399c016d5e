from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime, timedelta

import pytest
from joserfc import jwt
from joserfc.jwk import KeySet

from tests.support.api_client import api_client, create_workspace, created, listed, refused_fields
from tests.support.feed import error_of
from tests.support.sources import run_sql

WANTED = {"bundleId": "anatomy", "bundleSha256": "AB" * 32}
REFUSED = (403, "license_refused")


@pytest.fixture
def device_with(app, workspace_id, hr):
    hr.put("membership", "m-ada", userId="ada", status="active")

    def make(*kinds, subject="ada"):
        grants = [{"name": f"hr.{kind}"} for kind in kinds]
        return api_client(app, workspace_id, "feed", subject=subject, aggregates=grants)

    return make


@pytest.fixture
def device(device_with):
    return device_with("membership", "profile")


def issue(client, **more):
    return client.post("/sync/v1/licenses", json=WANTED | more)


def opened(client, answer):
    keys = KeySet.import_key_set(client.get("/sync/v1/keys").json)
    return jwt.decode(created(answer)["license"], keys, ["ES256"])


def key_ids(client):
    return [key["kid"] for key in client.get("/sync/v1/keys").json["keys"]]


@pytest.mark.environment(SYNCSTEAD_LICENSE_LIFETIME="2h")
def test_a_licence_is_a_jws_of_the_subject_the_bundle_and_the_booleans(workspace_id, hr, device):
    hr.put("profile", "clinic", settings={"aiTutorEnabled": True, "mfaRequired": "no", "beds": 4})

    answer = issue(device)

    token = opened(device, answer)
    assert token.header == {"alg": "ES256", "typ": "JWT", "kid": key_ids(device)[0]}
    expires_at = datetime.fromisoformat(answer.json["expiresAt"]).timestamp()
    assert token.claims == {
        "tenantId": str(workspace_id),
        "sub": "ada",
        "bundleId": "anatomy",
        "bundleSha256": "ab" * 32,
        "iat": expires_at - 7200,
        "exp": expires_at,
        "settings": {"aiTutorEnabled": True, "mfaRequired": True},
    }


def test_only_an_active_member_gets_one(hr, admin, device, device_with):
    others = [admin, device_with("membership", subject="bo"), device_with("profile")]
    assert [error_of(issue(client)) for client in others] == [REFUSED] * 3
    assert refused_fields(issue(device, bundleId="", bundleSha256="ab")) == [
        "bundleId",
        "bundleSha256",
    ]
    for status in ("invited", "suspended"):
        hr.put("membership", "m-ada", userId="ada", status=status)
        assert error_of(issue(device)) == REFUSED


@pytest.mark.parametrize("more", [[], [{"name": "hr.profile", "ownerAttribute": "userId"}]])
def test_the_profile_counts_even_for_a_token_that_does_not_see_it(app, workspace_id, hr, more):
    hr.put("membership", "m-ada", userId="ada", status="active")
    grants = [{"name": "hr.membership"}, *more]
    device = api_client(app, workspace_id, "feed", subject="ada", aggregates=grants)
    assert opened(device, issue(device)).claims["settings"] == {}
    hr.put("profile", "clinic", settings={"mfaRequired": True})
    assert opened(device, issue(device)).claims["settings"] == {"mfaRequired": True}

    hr.put("profile", "clinic", status="closed")
    assert error_of(issue(device)) == REFUSED


def test_each_workspace_has_one_key_whose_private_half_is_sealed(app, admin, device):
    with ThreadPoolExecutor(4) as threads:
        asks = [threads.submit(ask, device) for ask in (key_ids, issue) * 4]
    assert {ask.result().status_code for ask in asks[1::2]} == {201}

    [key] = admin.get("/sync/v1/keys").json["keys"]
    assert [ask.result() for ask in asks[::2]] == [[key["kid"]]] * 4
    assert sorted(key) == ["alg", "crv", "kid", "kty", "use", "x", "y"]
    [(sealed,)] = run_sql(app, "SELECT sealed_private_jwk FROM signing_key")
    assert b"P-256" not in sealed
    assert key_ids(api_client(app, create_workspace(app, "other"))) != [key["kid"]]


def test_a_former_key_is_listed_while_a_licence_of_its_own_can_be_valid(app, admin, device):
    earlier = issue(device)
    [first] = key_ids(device)

    second = admin.post("/api/signing-key/rotate").json["kid"]

    assert key_ids(device) == [second, first]
    assert [opened(device, one).header["kid"] for one in (earlier, issue(device))] == [
        first,
        second,
    ]
    assert len(listed(admin.get("/api/audit-log?event=signing_key_rotated"), "event")) == 1
    run_sql(app, "UPDATE signing_key SET needed_until = needed_until - interval '30 days'")
    assert key_ids(device) == [second]


def test_a_shorter_lifetime_does_not_drop_the_key_of_a_longer_licence(app, admin, device):
    issue(device)
    app.config["SETTINGS"] = replace(app.config["SETTINGS"], license_lifetime=timedelta(hours=1))
    admin.post("/api/signing-key/rotate")

    run_sql(app, "UPDATE signing_key SET needed_until = needed_until - interval '29 days'")

    assert len(key_ids(device)) == 2
