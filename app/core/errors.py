"""The errors that Syncstead shows to people. Each knows its HTTP status and its code."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class FieldProblem:
    field: str
    message: str


class SyncsteadError(Exception):
    """Carries a message that is safe to show: it names the cause and holds no secret."""

    status = 500
    code = "internal_error"

    def __init__(self, message: str, details: Iterable[FieldProblem] = ()) -> None:
        super().__init__(message)
        self.message = message
        self.details = list(details)


class Misconfigured(SyncsteadError):
    """The deployment's own settings are wrong; only its operator can mend that."""

    status = 503
    code = "misconfigured"


class Unavailable(SyncsteadError):
    status = 503
    code = "unavailable"
    retry_after = 5


class Unreadable(SyncsteadError):
    status = 400
    code = "bad_request"


class Unauthenticated(SyncsteadError):
    status = 401
    code = "unauthorized"


class Forbidden(SyncsteadError):
    status = 403
    code = "forbidden"


class NotFound(SyncsteadError):
    status = 404
    code = "not_found"


class Conflict(SyncsteadError):
    status = 409
    code = "conflict"


class TooLarge(SyncsteadError):
    status = 413
    code = "payload_too_large"


class Invalid(SyncsteadError):
    status = 422
    code = "validation_error"

    @classmethod
    def field(cls, field: str, message: str) -> "Invalid":
        return cls(f"{field}: {message}", [FieldProblem(field, message)])


class WorkspaceSuspended(Forbidden):
    code = "tenant_suspended"
