import select
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.core import json_codec
from app.upstreams.address_guard import AddressRefused
from app.upstreams.errors import CredentialsRefused, PermanentUpstreamError, UpstreamError
from app.upstreams.ldap.connecting import in_steady_order
from tests.support.directory_server import write_certificate
from tests.support.ldap_listing import records_of, upstream_for
from tests.support.slapd import READER_PASSWORD, SUFFIX, Slapd
from tests.support.tcp_relay import tcp_relay

both_ways_to_encrypt = pytest.mark.parametrize("start_tls", [False, True])


def encrypted(server, start_tls, host="127.0.0.1", **changes):
    url = (server.url if start_tls else server.tls_url).replace("127.0.0.1", host)
    return server.settings(url=url, startTls=start_tls, **changes)


def try_out(settings, **context):
    with upstream_for(settings, **context) as upstream:
        return upstream.test_connection()


@pytest.fixture
def listener():
    """A port that accepts connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server


def url_of(listener):
    return f"ldap://127.0.0.1:{listener.getsockname()[1]}"


def was_called(listener):
    return bool(select.select([listener], [], [], 0)[0])


def test_a_connection_test_says_what_it_found_and_warns_of_plain_text(slapd):
    slapd.add_user("ada")

    message = try_out(slapd.settings())

    assert f"1 user and 0 groups below {SUFFIX}" in message
    assert "not encrypted" in message


@both_ways_to_encrypt
@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_certificate_is_matched_against_the_configured_host(tmp_path, start_tls, host):
    other_host = "localhost" if host == "127.0.0.1" else "127.0.0.1"
    with Slapd(tmp_path, certificate_for=host) as server:
        trusted = {"caCertificate": server.certificate}

        assert "not encrypted" not in try_out(encrypted(server, start_tls, host, **trusted))
        with pytest.raises(PermanentUpstreamError, match=r"certificate.*mismatch"):
            try_out(encrypted(server, start_tls, other_host, **trusted))


@both_ways_to_encrypt
def test_a_certificate_from_an_unknown_issuer_is_refused(slapd, tmp_path_factory, start_tls):
    for authority in (None, write_certificate(tmp_path_factory.mktemp("other"), "127.0.0.1")):
        with pytest.raises(PermanentUpstreamError, match="caCertificate"):
            try_out(encrypted(slapd, start_tls, caCertificate=authority))


def test_the_password_is_not_sent_when_start_tls_is_refused(tmp_path):
    with Slapd(tmp_path, certificate_for=None) as server, tcp_relay(server.port) as relay:
        settings = server.settings(url=f"ldap://127.0.0.1:{relay.port}", startTls=True)

        with pytest.raises(PermanentUpstreamError, match="refused StartTLS"):
            try_out(settings)
    assert relay.requests
    assert READER_PASSWORD.encode() not in b"".join(relay.requests)


def test_a_wrong_password_is_refused_each_time_and_not_repeated_in_the_message(slapd):
    with upstream_for(slapd.settings(password="wrong-secret")) as upstream:
        for _ in range(2):
            with pytest.raises(CredentialsRefused) as failure:
                upstream.test_connection()
            assert "wrong-secret" not in failure.value.message


def test_a_private_address_is_not_called_when_those_are_denied(slapd, listener):
    with pytest.raises(AddressRefused, match="SYNCSTEAD_PRIVATE_UPSTREAMS"):
        try_out(slapd.settings(url=url_of(listener)), allow_private_addresses=False)

    assert not was_called(listener)


def test_a_referral_is_never_followed(slapd, listener):
    branch = f"ou=branch,{SUFFIX}"
    slapd.add_user("ada")
    slapd.add(branch, objectClass=["referral", "extensibleObject"], ref=f"{url_of(listener)}/")

    assert list(records_of(slapd.settings(), "user")) == ["ada"]
    with pytest.raises(PermanentUpstreamError, match="referral"):
        records_of(slapd.settings(baseDn=branch), "user")
    assert not was_called(listener)


def test_a_silent_server_is_given_up_on(slapd, listener):
    with pytest.raises(UpstreamError, match="timed out"):
        try_out(slapd.settings(url=url_of(listener)), timeout_seconds=0.5)


def test_closing_ends_a_request_that_another_thread_is_waiting_on(slapd, listener):
    upstream = upstream_for(slapd.settings(url=url_of(listener)), timeout_seconds=3600)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(upstream.test_connection)
        with listener.accept()[0] as client:
            client.recv(4096)

            upstream.close()

            assert isinstance(waiting.exception(timeout=60), UpstreamError)


def test_a_closed_port_is_a_passing_failure(slapd):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))

        with pytest.raises(UpstreamError, match="Could not connect") as failure:
            try_out(slapd.settings(url=url_of(unused)))
    assert not failure.value.permanent


def test_a_server_that_speaks_something_else_is_an_upstream_error(slapd, listener):
    def answer_in_http():
        with listener.accept()[0] as client:
            client.recv(4096)
            client.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n" + b"x" * 58)

    threading.Thread(target=answer_in_http, daemon=True).start()

    with pytest.raises(UpstreamError, match="not LDAP"):
        try_out(slapd.settings(url=url_of(listener)))


def test_a_fetch_works_under_gevent(slapd):
    script = (
        "from gevent import monkey; monkey.patch_all()\n"
        "import json, sys; from tests.support.ldap_listing import upstream_for\n"
        "print(upstream_for(json.load(sys.stdin)).fetch('user', sys.argv[1])['email'])"
    )
    command = [sys.executable, "-c", script, slapd.id_of(slapd.add_user("ada"))]
    settings = json_codec.dumps(encrypted(slapd, True, caCertificate=slapd.certificate))

    assert subprocess.check_output(command, input=settings).strip() == b"ada@example.test"


def test_rotating_addresses_are_tried_in_one_order():
    assert in_steady_order(["192.0.2.2", "2001:db8::1", "192.0.2.1"]) == [
        "192.0.2.1",
        "192.0.2.2",
        "2001:db8::1",
    ]
