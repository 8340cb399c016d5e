"""What a client or a replica raises. No message holds the token."""

from collections.abc import Iterable
from typing import Literal

WipeReason = Literal[
    "token_revoked", "workspace_suspended", "membership_suspended", "profile_suspended"
]

CAUSES: dict[WipeReason, str] = {
    "token_revoked": "The token has been revoked, has expired or is not known",
    "workspace_suspended": "The workspace is suspended",
    "membership_suspended": "The subject's membership is suspended",
    "profile_suspended": "The subject's profile is suspended or closed",
}


class ReplicaError(Exception):
    """The base of the others."""


# The same class, by a name that also suits a program without a replica.
SyncsteadError = ReplicaError


class Unreachable(ReplicaError):
    """No usable answer came, and a later try may work. A replica's copy is as it was."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class Unavailable(Unreachable):
    """Syncstead said why it cannot answer now, such as `too_old` or `query_timeout`."""

    def __init__(
        self,
        message: str,
        status: int,
        code: str | None,
        details: Iterable[dict[str, str]] = (),
        retry_after: float = 0,
    ) -> None:
        super().__init__(message, retry_after)
        self.status = status
        self.code = code
        self.details = list(details)


class Busy(Unavailable):
    """A 429 or 503 with `Retry-After`. `code` is None if a proxy sent it."""


class Refused(ReplicaError):
    """Syncstead answered with an error, and would again."""

    def __init__(
        self, message: str, status: int, code: str, details: Iterable[dict[str, str]] = ()
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.details = list(details)


class CursorStale(Refused):
    """The log cannot be followed from this cursor without a gap. Begin again with `since="now"`."""


class ActiveUnknown(ReplicaError):
    """The replica was to leave out the inactive, and its copy does not say who they are."""


class MembersUnknown(ReplicaError):
    """The token's `fields` leave out a list that may make someone a member."""


class UnknownAggregate(ReplicaError):
    """The replica was told to keep an aggregate that the server does not offer to its token."""


class Wiped(ReplicaError):
    """Access has ended, and the replica has erased its copy."""

    def __init__(self, reason: WipeReason) -> None:
        super().__init__(f"{CAUSES[reason]}, so the replica has been wiped.")
        self.reason = reason


class InvalidLicense(ReplicaError):
    """The licence does not open this bundle here. `reason` is a word for programs."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason
