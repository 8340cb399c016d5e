"""Opening a connection to a checked address, with the certificate verified."""

import math
import socket
import ssl
from contextlib import suppress

import ldap3
from ldap3.core.exceptions import LDAPException, LDAPStartTLSError

from app.upstreams.address_guard import resolve_allowed
from app.upstreams.base import UpstreamContext
from app.upstreams.errors import PermanentUpstreamError, UpstreamError
from app.upstreams.ldap.failures import cause_behind
from app.upstreams.ldap.settings import LdapSettings

# ldap3 copies all it has received after each read, which is slow for a big group at its 4 KB.
_READ_BYTES = 64 * 1024


class _VerifiedTls(ldap3.Tls):
    """ldap3 would match the certificate against the address it dials, and not the host's name."""

    def __init__(self, settings: LdapSettings) -> None:
        super().__init__(validate=ssl.CERT_REQUIRED)
        self._settings = settings
        # Kept here because ldap3 flattens every error into text.
        self.refusal: str | None = None

    def wrap_socket(self, connection: ldap3.Connection, do_handshake: bool = False) -> None:
        context = ssl.create_default_context(cadata=self._settings.ca_certificate)
        # The given certificate may be an intermediate one, and company authorities often omit
        # extensions on which Python 3.13 insists.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            connection.socket = context.wrap_socket(
                connection.socket, server_hostname=self._settings.host
            )
        except ssl.SSLCertVerificationError as error:
            self.refusal = error.verify_message.rstrip(".")
            raise


def connect(settings: LdapSettings, context: UpstreamContext) -> ldap3.Connection:
    """Encrypted as the settings ask, and not yet bound."""
    addresses = resolve_allowed(settings.host, settings.port, context.allow_private_addresses)
    *preferred, last = in_steady_order(addresses)
    for address in preferred:
        try:
            return _connect_to(address, settings, context)
        except UpstreamError as error:
            if error.permanent:
                raise
    return _connect_to(last, settings, context)


def in_steady_order(addresses: list[str]) -> list[str]:
    """Undoes DNS rotation, so that every connection and every run reaches the same replica."""
    ipv6_first = ":" in addresses[0]
    return sorted(addresses, key=lambda address: ((":" in address) != ipv6_first, address))


def disconnect(connection: ldap3.Connection) -> None:
    """Does not wait for a request under way, which a cancelled run leaves in another thread."""
    channel = connection.socket
    if channel is None:
        return
    if connection.connection_lock.acquire(blocking=False):
        with suppress(LDAPException, OSError):
            connection.unbind()
        connection.connection_lock.release()
    with suppress(OSError):
        channel.shutdown(socket.SHUT_RDWR)
    channel.close()


def _connect_to(address: str, settings: LdapSettings, context: UpstreamContext) -> ldap3.Connection:
    tls = _VerifiedTls(settings)
    connection = _unopened_connection(address, tls, settings, math.ceil(context.timeout_seconds))
    try:
        connection.open(read_server_info=False)
        if settings.start_tls and not connection.start_tls(read_server_info=False):
            raise LDAPStartTLSError("startTLS failed")
    except (
        Exception
    ) as error:  # ldap3's decoder raises anything at all for bytes that are not LDAP.
        disconnect(connection)
        raise _explained(error, tls, settings) from None
    return connection


def _unopened_connection(
    address: str, tls: ldap3.Tls, settings: LdapSettings, timeout: int
) -> ldap3.Connection:
    server = ldap3.Server(
        address,
        settings.port,
        use_ssl=settings.uses_ldaps,
        tls=tls,
        get_info=ldap3.NONE,
        allowed_referral_hosts=[],
        connect_timeout=timeout,
    )
    connection = ldap3.Connection(
        server,
        settings.bind_dn,
        # As bytes, since ldap3 would otherwise normalise the password's characters.
        settings.password.get_secret_value().encode(),  # type: ignore[arg-type]
        read_only=True,
        receive_timeout=timeout,
        auto_referrals=False,
        # ldap3's own ranging keeps a partial list when one of its requests fails.
        auto_range=False,
        auto_escape=False,
        check_names=False,
        return_empty_attributes=False,
    )
    connection.strategy.socket_size = _READ_BYTES
    return connection


def _explained(error: Exception, tls: _VerifiedTls, settings: LdapSettings) -> UpstreamError:
    if tls.refusal:
        return PermanentUpstreamError(
            f"The certificate of {settings.host} was refused: {tls.refusal}. Put its issuer in "
            "caCertificate, and use a host name in `url` that the certificate holds.",
            cause="tls_failed",
        )
    if isinstance(error, LDAPStartTLSError) and "startTLS failed" in str(error):
        return PermanentUpstreamError(
            f"{settings.host} refused StartTLS, so the password was not sent. "
            "Give the server a certificate, or use its ldaps:// URL.",
            cause="tls_failed",
        )
    return UpstreamError(
        f"Could not connect to {settings.url}: {error}.", cause=cause_behind(error, "unreachable")
    )
