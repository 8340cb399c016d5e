"""Security headers, cookie settings, trusted proxies and the refusal of a process that is full."""

from flask import Flask, Response, request
from flask.sessions import SecureCookieSessionInterface
from werkzeug.middleware.proxy_fix import ProxyFix

from app.core.errors import Unavailable
from app.core.settings import Settings
from app.web.inputs import MAX_BODY_BYTES
from app.web.throttling import PROBES

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; "
        "form-action 'self'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_HTTPS_FOR_A_YEAR = "max-age=31536000"


class _SessionCookies(SecureCookieSessionInterface):
    def get_cookie_secure(self, app: Flask) -> bool:
        return _arrived_over_https()


def init_hardening(app: Flask, settings: Settings) -> None:
    app.config.update(
        MAX_CONTENT_LENGTH=MAX_BODY_BYTES,
        SESSION_COOKIE_NAME="syncstead_session",
        SESSION_COOKIE_SAMESITE="Lax",
    )
    app.session_interface = _SessionCookies()
    app.before_request(_refuse_if_full)
    app.after_request(_add_headers)
    if hops := settings.trusted_proxies:
        app.wsgi_app = ProxyFix(app.wsgi_app, x_for=hops, x_proto=1)  # type: ignore[method-assign]


def _refuse_if_full() -> None:
    """The worker's last few connections must stay free for the probes."""
    if request.environ.get("syncstead.full") and request.path not in PROBES:
        raise Unavailable("This web process has no room for another request. Try again shortly.")


def _add_headers(response: Response) -> Response:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)
    if _arrived_over_https():
        response.headers["Strict-Transport-Security"] = _HTTPS_FOR_A_YEAR
    return response


def _arrived_over_https() -> bool:
    # The header is safe to trust from anyone: forging it only makes the sender's cookie stricter.
    return request.is_secure or request.headers.get("X-Forwarded-Proto") == "https"
