"""How an upstream can fail. Each failure is classed here once, as permanent or passing."""

from collections.abc import Iterable
from typing import Any

from app.core.errors import FieldProblem, SyncsteadError
from app.upstreams.causes import UpstreamCause


class UpstreamError(SyncsteadError):
    """A passing failure: a later attempt may succeed."""

    status = 502
    code = "upstream_failed"
    permanent = False
    # The HTTP status of the reply that is refused, where the status or its emptiness is the cause.
    answered: int | None = None
    # It decides the advice that people get. A class has a usual one, and a raiser may know better.
    cause: UpstreamCause = "upstream_failed"

    def __init__(
        self,
        message: str,
        details: Iterable[FieldProblem] = (),
        *,
        cause: UpstreamCause | None = None,
    ) -> None:
        super().__init__(message, details)
        self.cause = cause or self.cause

    def __reduce__(self) -> tuple[Any, ...]:
        """For `copy` and `pickle`, which would call a subclass's `__init__` with too little."""
        return BaseException.__new__, (type(self), *self.args), self.__dict__


class NoContent(UpstreamError):
    """A success that holds nothing: no body, or a blank in place of its list."""

    cause = "unreadable_reply"

    def __init__(self, message: str, status: int, cursor: str | None = None) -> None:
        super().__init__(message)
        self.answered = status
        # The next cursor that came with it.
        self.cursor = cursor


class PermanentUpstreamError(UpstreamError):
    """Trying again cannot help until a person changes something."""

    permanent = True


class CredentialsRefused(PermanentUpstreamError):
    """The upstream refused the credentials, or they lack a permission."""

    code = "credentials_refused"
    cause: UpstreamCause = "credentials_refused"


class CursorExpired(UpstreamError):
    """The listing cannot go on from this cursor, and must start again."""

    cause = "cursor_expired"


class IncrementalRefused(UpstreamError):
    """The upstream will not list only changes, so the run must be a full one."""

    cause = "changes_refused"
