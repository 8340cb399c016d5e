import pytest

from app.upstreams.address_guard import AddressRefused, refusal, resolve_allowed

NEVER = [
    "169.254.169.254",
    "169.254.0.1",
    "fe80::1",
    "fe80::1%eth0",
    "::ffff:169.254.169.254",
    "64:ff9b::a9fe:a9fe",
    "2002:a9fe:a9fe::",
    "100.100.100.200",
    "fd00:ec2::254",
    "224.0.0.1",
    "ff02::1",
]
PRIVATE = [
    "127.0.0.1",
    "127.8.9.10",
    "10.0.0.1",
    "172.16.0.1",
    "192.168.1.1",
    "100.64.0.1",
    "0.0.0.0",
    "198.18.0.1",
    "240.0.0.1",
    "::",
    "::1",
    "fc00::1",
    "fec0::1",
    "::ffff:127.0.0.1",
    "::ffff:8.8.8.8",
    "::10.0.0.1",
    "64:ff9b::7f00:1",
    "64:ff9b:1::1",
    "2002:7f00:1::",
]


@pytest.mark.parametrize("address", NEVER)
@pytest.mark.parametrize("allow_private", [True, False])
def test_link_local_metadata_and_multicast_addresses_are_always_refused(address, allow_private):
    assert "never called" in refusal(address, allow_private)


@pytest.mark.parametrize("address", PRIVATE)
def test_a_private_address_needs_the_setting_that_the_refusal_names(address):
    assert "SYNCSTEAD_PRIVATE_UPSTREAMS=allow" in refusal(address, allow_private=False)
    assert refusal(address, allow_private=True) is None


@pytest.mark.parametrize("address", ["8.8.8.8", "172.32.0.1", "2606:4700::1", "64:ff9b::808:808"])
def test_a_public_address_is_allowed(address):
    assert refusal(address, allow_private=False) is None


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "2130706433", "0x7f.1"])
def test_a_host_is_judged_by_the_address_it_resolves_to(host):
    assert "127.0.0.1" in resolve_allowed(host, 80, allow_private=True)
    with pytest.raises(AddressRefused, match="SYNCSTEAD_PRIVATE_UPSTREAMS"):
        resolve_allowed(host, 80, allow_private=False)
