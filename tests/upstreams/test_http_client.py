import gzip
import logging
import os
import ssl
import subprocess
import sys
import time
from email.utils import formatdate

import pytest

from app.upstreams.base import UpstreamContext
from app.upstreams.errors import CredentialsRefused, UpstreamError
from app.upstreams.http.client import post_once
from app.upstreams.http.transport import MAX_REPLY_BYTES
from tests.support.directory_server import write_certificate
from tests.support.faulty_upstream import FaultyUpstream
from tests.support.http_server import LoopbackServer, Response
from tests.support.listing import Reader

EMPTY_PAGE = b'{"success": true, "data": {"resources": []}}'
PAUSES = [(0.5, False), (1, False), (2, False)]


@pytest.fixture
def server():
    with FaultyUpstream() as server:
        server.add_users(25)
        yield server


@pytest.fixture
def reader(server):
    return Reader("command", server.command_settings())


@pytest.fixture
def elsewhere():
    with LoopbackServer(lambda request: Response(EMPTY_PAGE)) as server:
        yield server


@pytest.fixture
def over_tls(tmp_path):
    write_certificate(tmp_path, "localhost")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert.pem", tmp_path / "key.pem")
    with LoopbackServer(lambda request: Response(EMPTY_PAGE), tls) as server:
        yield server


FAULTS = {
    "HTTP 500": lambda server, **when: server.fail(500, **when),
    "HTTP 503": lambda server, **when: server.fail(503, **when),
    "cut off": lambda server, **when: server.cut_off(**when),
    "HTML page": lambda server, **when: server.login_page(**when),
    "not JSON": lambda server, **when: server.reply(EMPTY_PAGE[:-5], **when),
    "compressed reply": lambda server, **when: server.reply(
        gzip.compress(EMPTY_PAGE)[:-4], headers={"Content-Encoding": "gzip"}, **when
    ),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_lasting_fault_gets_bounded_retries_and_is_named(server, reader, cause):
    FAULTS[cause](server, page=2)
    with pytest.raises(UpstreamError, match=cause) as failure:
        reader.list()
    assert not failure.value.permanent
    assert reader.waits == PAUSES


@pytest.mark.parametrize("cause", FAULTS)
def test_a_passing_fault_is_outlasted(server, reader, cause):
    FAULTS[cause](server, page=2, times=3)
    assert len(reader.list().ids) == 25


@pytest.mark.parametrize("status", [400, 401, 403, 404, 405, 422])
def test_a_permanent_status_is_not_retried(server, reader, status):
    server.fail(status)
    with pytest.raises(UpstreamError, match=f"HTTP {status}.*scripted failure") as failure:
        reader.page()
    assert failure.value.permanent
    assert len(server.requests) == 1


@pytest.mark.parametrize("status", [429, 500])
def test_an_impatient_caller_never_waits(server, status):
    server.throttle(retry_after=5, status=status)
    reader = Reader("command", server.command_settings(), patient=False)
    with pytest.raises(UpstreamError, match=str(status)):
        reader.page()
    assert (reader.waits, len(server.requests)) == ([], 1)


def test_a_silent_upstream_times_out_after_two_tries(server):
    server.hang()
    reader = Reader("command", server.command_settings(), timeout_seconds=0.1)
    with pytest.raises(UpstreamError, match="timed out"):
        reader.page()
    assert reader.waits == PAUSES[:1]


@pytest.mark.parametrize("head", [b"X-Slow: ", b"Content-Length: 99999\r\n\r\n"])
def test_a_reply_that_trickles_for_ever_times_out(server, head):
    def trickle():
        yield b"HTTP/1.1 200 OK\r\n" + head
        while not server.stopping.wait(0.01):
            yield b"x"

    server.script(lambda *_: Response(wire=trickle()))
    reader = Reader("command", server.command_settings(), timeout_seconds=0.3, patient=False)
    with pytest.raises(UpstreamError, match="timed out"):
        reader.page()


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize(("header", "seconds"), [("7", 7), ("2.5", 2.5), ("0", 0.1), ("-3", 0.1)])
def test_retry_after_in_seconds_is_waited_for(server, reader, status, header, seconds):
    server.throttle(header, status, page=2)
    assert len(reader.list().ids) == 25
    assert reader.waits == [(seconds, True)]


def test_retry_after_as_a_date_is_read_by_the_upstreams_own_clock(server, reader):
    its_now = time.time() - 86400
    dates = {"Date": its_now, "Retry-After": its_now + 42}
    headers = {name: formatdate(instant, usegmt=True) for name, instant in dates.items()}
    server.reply({}, 429, headers, times=1)
    reader.page()
    assert reader.waits == [(42, True)]


@pytest.mark.parametrize("header", [None, "soon", "nan", "inf"])
def test_a_rate_limit_without_a_usable_wait_backs_off_and_gives_up(server, reader, header):
    server.throttle(header, times=None)
    with pytest.raises(UpstreamError, match="Rate limited"):
        reader.page()
    assert [seconds for seconds, _ in reader.waits] == [1, 2, 4, 8, 16, 32]


@pytest.mark.parametrize(("seconds", "waits"), [(0, 20), (400, 2), (86400, 0)])
def test_waiting_is_bounded_in_number_and_in_total(server, reader, seconds, waits):
    server.throttle(seconds, times=None)
    with pytest.raises(UpstreamError, match=f"wait of {seconds} seconds") as failure:
        reader.page()
    assert not failure.value.permanent
    assert len(reader.waits) == waits


def test_a_compressed_reply_and_a_byte_order_mark_are_read(server, reader):
    server.reply(gzip.compress(b"\xef\xbb\xbf" + EMPTY_PAGE), headers={"Content-Encoding": "gzip"})
    assert reader.page().records == []


@pytest.mark.parametrize("compressed", [True, False])
def test_a_reply_past_the_size_limit_is_refused(server, reader, compressed):
    body = b" " * MAX_REPLY_BYTES + EMPTY_PAGE
    if compressed:
        server.reply(gzip.compress(body, 1), headers={"Content-Encoding": "gzip"})
    else:
        server.reply(body)
    with pytest.raises(UpstreamError, match="larger than 64 MB"):
        reader.page()


def test_pages_share_one_connection(server, reader):
    reader.list()
    assert len({request.client_port for request in server.requests}) == 1


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_redirect_is_followed_within_the_origin_only(server, reader, elsewhere, status):
    server.reply(b"", status, {"Location": "/command?moved"}, times=1)
    assert len(reader.page().records) == 10
    server.reply(b"", status, {"Location": f"{elsewhere.url}/command"})
    with pytest.raises(UpstreamError, match="another origin") as refusal:
        reader.page()
    assert refusal.value.permanent
    assert elsewhere.requests == []


@pytest.mark.parametrize(
    ("location", "cause"),
    [("/command", "again and again"), ("mailto:a@example.com", "not a valid"), ("//a:b", "valid")],
)
def test_an_endless_or_senseless_redirect_fails(server, reader, location, cause):
    server.reply(b"", 307, {"Location": location})
    with pytest.raises(UpstreamError, match=cause):
        reader.page()


def test_proxy_variables_are_ignored(reader, elsewhere, monkeypatch):
    for name in ("http_proxy", "HTTP_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(name, elsewhere.url)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    assert len(reader.page().records) == 10
    assert elsewhere.requests == []


def test_a_token_is_renewed_before_it_expires_and_not_again_and_again(server):
    reader = Reader("scim", server.scim_settings(oauth=True))
    server.script(lambda *_: server.issue_token(lifetime=1e-9), kind="token")
    reader.list()
    assert len(server.requests_of("token")) == len(server.requests_of("list"))
    server.requests.clear()
    server.fail(401)
    with pytest.raises(CredentialsRefused):
        reader.page()
    assert len(server.requests_of("list")) == 2


@pytest.mark.parametrize("token", [None, "", 7, "two\nlines"])
def test_an_unusable_access_token_is_named(server, token):
    server.reply({"access_token": token}, kind="token")
    with pytest.raises(UpstreamError, match="no usable access_token"):
        Reader("scim", server.scim_settings(oauth=True)).page()


@pytest.mark.parametrize(
    "credentials",
    [{"bearerToken": "hunter2/+"}, {"username": "ada", "password": "hunter2/+"}, {}],
)
def test_echoed_credentials_reach_neither_an_error_nor_a_log(server, credentials, caplog):
    caplog.set_level(logging.DEBUG)

    def echo(request, response):
        sent = request.headers["Authorization"]
        return Response({"detail": f"{'x' * 270} {sent} \x00 {'y' * 9999}"}, 400)

    server.script(echo)
    settings = server.scim_settings(oauth=not credentials) | {"bearerToken": None} | credentials
    with pytest.raises(UpstreamError, match=r"\[secret\]") as failure:
        Reader("scim", settings).page()
    secret = server.requests[-1].headers["Authorization"].split()[1]
    assert secret[:7] not in failure.value.message + caplog.text
    assert "\x00" not in failure.value.message
    assert len(failure.value.message) < 500


def test_a_single_post_is_guarded_is_not_redirected_and_keeps_its_path_secret(server, elsewhere):
    url = f"{server.url}/hooks/secret-path"
    server.reply(b"", 307, {"Location": elsewhere.url}, kind=None)
    assert post_once(url, b"hello", {}, UpstreamContext(True)).status == 307
    assert (server.requests[0].body, elsewhere.requests) == (b"hello", [])
    with pytest.raises(UpstreamError, match="SYNCSTEAD_PRIVATE_UPSTREAMS") as refusal:
        post_once(url, b"hello", {}, UpstreamContext(False))
    assert "secret-path" not in refusal.value.message
    assert len(server.requests) == 1


def test_an_untrusted_certificate_is_a_permanent_failure(over_tls):
    with pytest.raises(UpstreamError, match=r"certificate.*SSL_CERT_FILE") as failure:
        Reader("command", {"url": over_tls.url}).page()
    assert failure.value.permanent


UNDER_GEVENT = """
from gevent import monkey; monkey.patch_all()
import sys
from app.upstreams.base import UpstreamContext
from app.upstreams.http.client import post_once
for url in sys.argv[1:]:
    try:
        print(post_once(url, b"", {}, UpstreamContext(True)).status)
    except Exception as error:
        print(error)
"""


def test_under_gevent_a_trusted_certificate_is_checked_against_the_host_name(over_tls, tmp_path):
    urls = [f"https://localhost:{over_tls.port}", over_tls.url]
    done = subprocess.run(
        [sys.executable, "-c", UNDER_GEVENT, *urls],
        env=os.environ | {"SSL_CERT_FILE": str(tmp_path / "cert.pem")},
        capture_output=True,
        text=True,
        check=True,
    )
    by_name, by_address = done.stdout.splitlines()
    assert by_name == "200"
    assert "mismatch" in by_address
