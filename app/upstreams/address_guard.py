"""Which addresses a connector or an alert may connect to."""

import socket
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from app.upstreams.errors import PermanentUpstreamError, UpstreamError

# Prefixes under which an IPv6 address ends in the IPv4 address that it leads to.
_CARRYING_IPV4 = tuple(
    ip_network(prefix) for prefix in ("::ffff:0:0/96", "::ffff:0:0:0/96", "::/96", "64:ff9b::/96")
)
# Cloud metadata services that live outside the link-local ranges.
_METADATA_SERVICES = frozenset(
    ip_address(text) for text in ("100.100.100.200", "fd00:ec2::254", "fd20:ce::254")
)


class AddressRefused(PermanentUpstreamError):
    code = "address_refused"
    cause = "address_refused"


def refusal(address: str, allow_private: bool) -> str | None:
    """Why this IP address must not be called, or None if it may be."""
    parsed = ip_address(address.partition("%")[0])
    forms = [parsed, *_carried_ipv4(parsed)]
    if any(form.is_link_local or form in _METADATA_SERVICES for form in forms):
        return (
            f"{address} is a link-local or cloud metadata address, which is never called, "
            "whatever SYNCSTEAD_PRIVATE_UPSTREAMS says."
        )
    if any(form.is_multicast for form in forms):
        return f"{address} is a multicast address, which is never called."
    if allow_private or all(_is_public(form) for form in forms):
        return None
    return (
        f"{address} is a loopback, private or reserved address. "
        "Set SYNCSTEAD_PRIVATE_UPSTREAMS=allow to let Syncstead call it."
    )


def resolve_allowed(host: str, port: int, allow_private: bool) -> list[str]:
    """The host's addresses that may be called, best first, and never none.

    Connect to one of these and not to the name, whose next answer may differ.
    """
    try:
        answers = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (UnicodeError, ValueError):
        raise PermanentUpstreamError(
            f"{host!r} is not a valid host name.", cause="unknown_host"
        ) from None
    except OSError as error:
        raise UpstreamError(
            f"The name {host} could not be resolved: {error.strerror}.", cause="unknown_host"
        ) from None
    addresses = list(dict.fromkeys(str(answer[4][0]) for answer in answers))
    allowed = [address for address in addresses if refusal(address, allow_private) is None]
    if not allowed:
        raise AddressRefused(f"Refused to call {host}: {refusal(addresses[0], allow_private)}")
    return allowed


def _carried_ipv4(address: IPv4Address | IPv6Address) -> list[IPv4Address]:
    if isinstance(address, IPv4Address) or address.is_loopback:
        return []
    if any(address in prefix for prefix in _CARRYING_IPV4):
        return [IPv4Address(address.packed[-4:])]
    return [address.sixtofour] if address.sixtofour else list(address.teredo or ())


def _is_public(address: IPv4Address | IPv6Address) -> bool:
    if isinstance(address, IPv4Address):
        return address.is_global
    if _carried_ipv4(address):
        # Only a translator's prefix is a proper way to a public IPv4 address.
        return address in _CARRYING_IPV4[-1]
    return address.is_global and not address.is_site_local and not address.is_reserved
