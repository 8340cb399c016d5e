import pytest

from app.core.errors import Invalid
from app.core.validation import validate
from app.upstreams.ldap.settings import LdapSettings

USUAL = {
    "url": "ldaps://dc1.example.test",
    "bindDn": "reader@example.test",
    "password": "secret",
    "baseDn": "dc=example,dc=test",
    "flavor": "ad",
}


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("url", "https://example.test"),
        ("url", "ldapi:///"),
        ("url", "ldap://example.test:99999"),
        ("url", "ldap://reader:secret@example.test"),
        ("url", "ldap://example.test/dc=example"),
        ("password", ""),
        ("baseDn", "example.test"),
        ("flavor", "novell"),
        ("startTls", True),
        ("caCertificate", "not a certificate é"),
        ("userFilter", "(a=b"),
        ("userFilter", "(a=b)(c=d)"),
        ("userFilter", "(a=b))(|(c=d)"),
        ("groupFilter", r"(cn=a\,b)"),
        ("attributes", ["*"]),
        ("attributes", ["2.5.4.35"]),
    ],
)
def test_a_bad_setting_is_named(field, value):
    with pytest.raises(Invalid) as failure:
        validate(LdapSettings, USUAL | {field: value})

    assert [problem.field for problem in failure.value.details] == [field]


def test_settings_are_taken_as_people_type_them():
    typed = {
        "userFilter": " title=staff ",
        "groupFilter": "",
        "attributes": "roomNumber, carLicense",
    }

    settings = validate(LdapSettings, USUAL | typed)

    assert (settings.user_filter, settings.group_filter) == ("(title=staff)", None)
    assert settings.attributes == ["roomNumber", "carLicense"]
    assert (settings.host, settings.port) == ("dc1.example.test", 636)
