"""How an upstream can fail. Each failure is classed here once, as permanent or passing."""

from app.core.errors import SyncsteadError


class UpstreamError(SyncsteadError):
    """A passing failure: a later attempt may succeed."""

    status = 502
    code = "upstream_failed"
    permanent = False


class PermanentUpstreamError(UpstreamError):
    """Trying again cannot help until a person changes something."""

    permanent = True


class CredentialsRefused(PermanentUpstreamError):
    """The upstream refused the credentials, or they lack a permission."""

    code = "credentials_refused"


class CursorExpired(UpstreamError):
    """The listing cannot go on from this cursor, and must start again."""


class IncrementalRefused(UpstreamError):
    """The upstream will not list only changes, so the run must be a full one."""
