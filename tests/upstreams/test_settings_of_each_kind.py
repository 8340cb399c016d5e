import json

import pytest

from app.core.errors import Invalid
from app.core.validation import validate
from app.upstreams.registry import UPSTREAMS
from tests.support.simulators.base import private_key

URL = "https://id.example.com"
CLIENT = {"clientId": "app", "clientSecret": "hunter2"}
ENTRA = {"tenantId": "acme", **CLIENT}
USERS = {"path": "/users", "paging": "link"}


def rest(**resource):
    return {"baseUrl": URL, "resources": {"user": USERS | resource}}


@pytest.mark.parametrize(
    ("type_name", "settings", "message"),
    [
        ("scim", {"baseUrl": "id.example.com"}, "baseUrl: must be an http"),
        ("scim", {"baseUrl": "ftp://id.example.com"}, "must be an http"),
        ("scim", {"baseUrl": "https://id.example.com:99999"}, "must be an http"),
        ("scim", {"baseUrl": "https://id example.com"}, "must be an http"),
        ("scim", {"baseUrl": "https://[::1"}, "must be an http"),
        ("scim", {"baseUrl": "https://ada:hunter2@id.example.com"}, "user name or password"),
        ("scim", {"baseUrl": f"{URL}?key=hunter2"}, "query"),
        ("scim", {"baseUrl": URL, "username": "ada"}, "also need password"),
        ("scim", {"baseUrl": URL, **CLIENT}, "also need tokenUrl"),
        ("scim", {"baseUrl": URL, "bearerToken": "t", "password": "hunter2"}, "one kind"),
        ("command", {"url": URL, "bearerToken": "hunter2\r\nX: y"}, "bearerToken: must be one"),
        ("entra", ENTRA | {"clientSecret": " "}, "clientSecret: must not be empty"),
        ("entra", ENTRA | {"userFields": "city&$top=1"}, "property names"),
        ("entra", ENTRA | {"userFields": "signInActivity"}, "cannot be mirrored"),
        ("okta", {"orgUrl": URL}, "either apiToken"),
        ("okta", {"orgUrl": URL, "clientId": "app"}, "either apiToken"),
        ("okta", {"orgUrl": URL, "clientId": "app", "apiToken": "t"}, "either apiToken"),
        ("okta", {"orgUrl": URL, "clientId": "app", "privateKey": "hunter2"}, "RSA private key"),
        ("okta", {"orgUrl": URL, "clientId": "app", "privateKey": '{"kty": 1}'}, "RSA private"),
        ("google", {"adminEmail": "a", "serviceAccountKey": "hunter2"}, "whole JSON key file"),
        ("rest", {"baseUrl": URL, "resources": {}}, "resources"),
        ("rest", {"baseUrl": URL, "resources": {"Users": USERS}}, "lower-case"),
        ("rest", rest() | {"headerName": "Host", "headerValue": "hunter2"}, "headerName"),
        ("rest", rest() | {"headerName": "X-Key"}, "also need headerValue"),
        ("rest", rest(path="@other.example.com/"), "user.path: must start with /"),
        ("rest", rest(itemPath="/users"), "must hold {id}"),
        ("rest", rest(paging="cursor"), "needs `next`"),
        ("rest", rest(items="data["), "user.items: is not a JMESPath"),
        ("rest", rest(items=""), "user.items: is not a JMESPath"),
        ("rest", rest(items="(" * 1500), "user.items: is not a JMESPath"),
        ("rest", rest(email="a[1:].lower(b)"), r"no function lower\(\)"),
        ("rest", rest(email="join(a)"), "takes 2 arguments"),
    ],
)
def test_bad_settings_are_refused_by_name_without_quoting_a_secret(type_name, settings, message):
    with pytest.raises(Invalid, match=message) as refusal:
        validate(UPSTREAMS[type_name].settings_model, settings)
    assert "hunter2" not in refusal.value.message


def test_a_key_that_cannot_sign_is_refused():
    locked = private_key("registered").as_pem(private=True, password="hunter2").decode()
    for pem in (private_key("registered").as_pem(private=False).decode(), locked):
        key_file = json.dumps({"client_email": "a@example.com", "private_key": pem})
        settings = {"adminEmail": "a@example.com", "serviceAccountKey": key_file}
        with pytest.raises(Invalid, match="RSA private key"):
            validate(UPSTREAMS["google"].settings_model, settings)


def test_blank_form_fields_count_as_absent_and_a_pasted_token_is_trimmed():
    blank = dict.fromkeys(["username", "password", "tokenUrl", "clientId", "clientSecret"], "")
    given = {"baseUrl": URL, "bearerToken": " hunter2\n", **blank}
    assert validate(UPSTREAMS["scim"].settings_model, given).secret_values() == ["hunter2"]


@pytest.mark.parametrize("type_name", UPSTREAMS)
def test_every_setting_is_described_and_every_address_is_declared(type_name):
    model = UPSTREAMS[type_name].settings_model
    assert all(field.title and field.description for field in model.model_fields.values())
    addresses = {name for name in model.model_fields if name.endswith("url")}
    assert addresses <= set(model.address_fields) <= set(model.model_fields)
