"""Each of these runs for the Python replica and for the browser's."""

import hmac
import json
from base64 import urlsafe_b64decode, urlsafe_b64encode
from hashlib import sha256

import pytest
from joserfc import jws
from joserfc.jwk import ECKey

from syncstead_client import InvalidLicense, Refused, Wiped
from tests.support.api_client import client_with, create_token, create_workspace, created
from tests.support.feed import Source

BUNDLE = sha256(b"Anatomy, first edition").hexdigest()
SETTINGS = {"offlineEnabled": True, "aiTutorEnabled": True, "mfaRequired": False, "print": True}
DAY = 86400


class Device:
    def __init__(self, replica, put_clock_ahead, pull_changes):
        self.replica, self.put_clock_ahead = replica, put_clock_ahead
        self._pull_changes = pull_changes

    def reports(self):
        return [change for change in self._pull_changes() if change["type"] == "license"]

    def refusal(self, text, bundle=BUNDLE):
        with pytest.raises(InvalidLicense) as raised:
            self.replica.mount(text, bundle)
        return raised.value.reason


@pytest.fixture(params=["python", "browser"])
def device(request, tenant, token_for, open_replica, clock):
    tenant.put("profile", "clinic", settings=SETTINGS | {"theme": "dark"})
    if request.param == "python":
        replica = open_replica()

        def pull_changes():
            changes = []
            replica.pull(changes.append)
            return changes

        return Device(replica, lambda seconds: setattr(clock, "ahead", seconds), pull_changes)
    tab = request.getfixturevalue("web_app").tab()
    replica = tab.open(token_for("ada"))
    return Device(replica, tab.put_clock_ahead, lambda: pull_in(tab, replica))


def pull_in(tab, replica):
    replica.pull()
    return tab.variable("changes.splice(0)")


def issued_to(app, token):
    wanted = {"bundleId": "anatomy", "bundleSha256": BUNDLE}
    return created(client_with(app, token).post("/sync/v1/licenses", json=wanted))["license"]


def encoded(part):
    data = part if isinstance(part, bytes) else json.dumps(part).encode()
    return urlsafe_b64encode(data).decode().rstrip("=")


def test_a_licence_gives_its_gates_until_it_expires(app, token_for, device):
    assert device.refusal("any") == "not_pulled"
    device.replica.pull()
    text = issued_to(app, token_for("ada"))

    assert device.replica.mount(f"{text}\n", BUNDLE.upper()) == SETTINGS
    device.put_clock_ahead(30 * DAY - 120)
    assert device.replica.mount(text, BUNDLE) == SETTINGS
    device.put_clock_ahead(30 * DAY + 1)
    assert device.refusal(text) == "expired"
    device.replica.pull()
    device.put_clock_ahead(0)
    assert device.refusal(text) == "expired"


def test_a_tampered_or_foreign_licence_fails_with_its_reason(app, tenant, token_for, device):
    device.replica.pull()
    text = device.replica.request_license("anatomy", BUNDLE)
    head, body, signature = text.split(".")
    header, claims = (json.loads(urlsafe_b64decode(part + "==")) for part in (head, body))
    tenant.put("membership", "m-bob", userId="bob", status="active")
    other = create_workspace(app, "other")
    Source(app, other, "tenant").put("membership", "m", userId="ada", status="active")
    foreign = create_token(
        app, other, "feed", subject="ada", aggregates=[{"name": "tenant.membership"}]
    )
    symmetric = f"{encoded(header | {'alg': 'HS256'})}.{body}"
    own_key = ECKey.generate_key("P-256")

    def forged(**more):
        return jws.serialize_compact(header | more, json.dumps(claims), own_key)

    cases = [
        (f"{head}.{encoded(claims | {'exp': claims['exp'] + 1})}.{signature}", "bad_signature"),
        (f"{head}.{encoded(claims | {'settings': {}})}.{signature}", "bad_signature"),
        (f"{head}.{body}.", "bad_signature"),
        (f"{head}.{body}.{encoded(bytes(64))}", "bad_signature"),
        (forged(), "bad_signature"),
        (forged(kid="mine", jwk=own_key.as_dict(private=False)), "unknown_key"),
        (f"{encoded({'alg': 'ES256', 'kid': ['a']})}.{body}.{signature}", "unknown_key"),
        (f"{encoded(header | {'alg': 'none'})}.{body}.", "wrong_algorithm"),
        (
            f"{symmetric}.{encoded(hmac.digest(b'', symmetric.encode(), 'sha256'))}",
            "wrong_algorithm",
        ),
        (issued_to(app, foreign), "wrong_workspace"),
        (issued_to(app, token_for("bob")), "wrong_subject"),
        # The last character has four spare bits.
        (text[:-1] + chr(ord(text[-1]) + 1), "malformed"),
        *(
            (junk, "malformed")
            for junk in ("", "a.b.c", f"{text}.", f"{head}.{body}", "W10.W10.", "é.é.é")
        ),
        (f"{encoded({'alg': 'ES256'})}.{encoded({})}.", "malformed"),
    ]

    assert [device.refusal(text) for text, _ in cases] == [reason for _, reason in cases]
    assert device.refusal(text, sha256(b"Another").hexdigest()) == "wrong_bundle"
    assert device.replica.mount(text, BUNDLE) == SETTINGS


def test_a_licence_outlives_a_rotation_but_not_a_revocation(app, admin, token_for, device):
    device.replica.pull()
    old = device.replica.request_license("anatomy", BUNDLE)
    admin.post("/api/signing-key/rotate")
    new = issued_to(app, token_for("ada"))
    assert device.refusal(new) == "unknown_key"

    device.replica.pull()
    assert [device.replica.mount(text, BUNDLE) for text in (old, new)] == [SETTINGS] * 2

    admin.post("/api/signing-key/rotate", json={"revokeFormer": True})
    newest = device.replica.request_license("anatomy", BUNDLE)
    assert (device.refusal(old), device.replica.mount(newest, BUNDLE)) == ("unknown_key", SETTINGS)


def test_a_pull_reports_a_licence_whose_settings_differ_and_has_it_issued_again(tenant, device):
    device.replica.pull()
    texts = [device.replica.request_license("anatomy", BUNDLE) for _ in range(2)]
    for text in texts:
        device.replica.mount(text, BUNDLE)
    tenant.put("profile", "clinic", settings=SETTINGS | {"theme": "light"})
    assert device.reports() == []

    tenant.put("profile", "clinic", settings={"aiTutorEnabled": "yes", "mfaRequired": False})
    [report] = device.reports()

    gates = {"offlineEnabled": True, "aiTutorEnabled": False, "mfaRequired": False}
    assert [device.replica.mount(text, BUNDLE) for text in (*texts, report.pop("license"))] == [
        gates
    ] * 3
    assert report == {
        "type": "license",
        "bundleId": "anatomy",
        "bundleSha256": BUNDLE,
        "changed": ["aiTutorEnabled", "offlineEnabled", "print"],
    }
    assert device.reports() == []


def test_a_copy_that_knows_of_a_leaver_opens_nothing_and_renews_on_their_return(tenant, device):
    device.replica.pull()
    text = device.replica.request_license("anatomy", BUNDLE)
    device.replica.mount(text, BUNDLE)
    tenant.mark_stale("membership", "m-ada")
    tenant.put("profile", "clinic", settings=SETTINGS | {"print": False})

    assert [report["license"] for report in device.reports()] == [None]
    assert device.refusal(text) == "no_access"
    with pytest.raises(Refused, match="no live, active membership"):
        device.replica.request_license("anatomy", BUNDLE)

    tenant.put("membership", "m-ada", userId="ada", status="active")
    assert device.reports()[0]["license"]
    assert device.replica.mount(text, BUNDLE)["print"] is False

    tenant.put("profile", "clinic", status="closed")
    with pytest.raises(Wiped):
        device.replica.pull()
    assert device.refusal(text) == "no_access"


def test_an_older_licence_never_allows_what_the_copys_profile_forbids(
    app, tenant, token_for, device
):
    text = issued_to(app, token_for("ada"))
    tenant.put("profile", "clinic", settings={"offlineEnabled": False, "mfaRequired": True})
    device.replica.pull()

    gates = device.replica.mount(text, BUNDLE)

    assert gates == {
        "offlineEnabled": False,
        "aiTutorEnabled": False,
        "mfaRequired": True,
        "print": True,
    }


def test_a_licence_is_issued_again_before_it_is_first_mounted(tenant, device):
    device.replica.pull()
    text = device.replica.request_license("anatomy", BUNDLE)
    tenant.put("profile", "clinic", settings=SETTINGS | {"print": False})

    assert [report["changed"] for report in device.reports()] == [["print"]]
    assert device.replica.mount(text, BUNDLE)["print"] is False
