"""Every pulled kind of upstream behind one face, for the tests that all of them must pass."""

from contextlib import contextmanager
from functools import partial

from tests.support.faulty_upstream import FaultyUpstream
from tests.support.scripted_upstream import group, user
from tests.support.simulators.authifi import AuthifiSimulator
from tests.support.simulators.base import WRONG_SECRET
from tests.support.simulators.entra import EntraSimulator
from tests.support.simulators.google import GoogleSimulator
from tests.support.simulators.keycloak import KeycloakSimulator
from tests.support.simulators.okta import OktaSimulator
from tests.support.simulators.rest import RestSimulator
from tests.support.slapd import Slapd
from tests.support.tcp_relay import tcp_relay

PAGE_SIZE = 10
# Each name starts with the connector type.
SIMULATED = {
    "entra": EntraSimulator,
    "okta": OktaSimulator,
    "google": GoogleSimulator,
    "keycloak": KeycloakSimulator,
    "keycloak-22": partial(KeycloakSimulator, version=22),
    "authifi": AuthifiSimulator,
    **{
        f"rest-{paging}": partial(RestSimulator, paging)
        for paging in ("link", "cursor", "next_url", "offset", "page")
    },
}
OVER_HTTP = ["scim-index", "scim-cursor", "command", *SIMULATED]
SUBJECTS = [*OVER_HTTP, "ldap"]


class HttpSubject:
    def __init__(self, type_name, server, settings, wrong_settings):
        self.type_name = type_name
        self.server = server
        self.settings = settings
        self.wrong_settings = wrong_settings

    def add_user(self, number):
        self.server.put("user", user(number))
        return f"u-{number}"

    def add_group(self, number, member_ids):
        self.server.put("group", group(number, member_ids))
        return f"g-{number}"

    def remove_user(self, external_id):
        self.server.remove("user", external_id)

    def break_second_page(self, at_once=False):
        """`at_once` chooses a failure that is not tried again, which spares a run its pauses."""
        self.server.fail(405 if at_once else 500, page=2)


class LdapSubject:
    type_name = "ldap"

    def __init__(self, server, relay):
        self._server = server
        self._relay = relay
        self._names = {}
        self.settings = server.settings(url=f"ldap://127.0.0.1:{relay.port}")
        self.wrong_settings = self.settings | {"password": WRONG_SECRET}

    def add_user(self, number):
        shown = user(number)
        name = self._server.add_user(f"u{number}", cn=shown["displayName"], mail=shown["email"])
        external_id = self._server.id_of(name)
        self._names[external_id] = name
        return external_id

    def add_group(self, number, member_ids):
        members = [self._names[member_id] for member_id in member_ids]
        return self._server.id_of(self._server.add_group(f"Group {number}", members))

    def remove_user(self, external_id):
        self._server.delete(self._names[external_id])

    def break_second_page(self, at_once=False):
        # In BER: the page size, then a cookie of 8 bytes, which the first request lacks.
        self._relay.hang_up_at = bytes([0x02, 1, PAGE_SIZE, 0x04, 8])


@contextmanager
def running_subject(name, folder):
    type_name, _, variant = name.partition("-")
    if name == "ldap":
        with Slapd(folder, certificate_for=None) as server, tcp_relay(server.port) as relay:
            yield LdapSubject(server, relay)
    elif name in SIMULATED:
        with SIMULATED[name]() as server:
            yield HttpSubject(type_name, server, server.settings(), server.wrong_settings())
    else:
        with FaultyUpstream(scim_paging=variant) as server:
            if name == "command":
                settings, secret = server.command_settings(), "bearerToken"
            else:
                settings, secret = server.scim_settings(oauth=True), "clientSecret"
            yield HttpSubject(type_name, server, settings, settings | {secret: WRONG_SECRET})
