"""What a replica raises. No message holds the token."""

from typing import Literal

WipeReason = Literal["token_revoked", "workspace_suspended", "membership_suspended"]

_CAUSES: dict[WipeReason, str] = {
    "token_revoked": "The token has been revoked, has expired or is not known",
    "workspace_suspended": "The workspace is suspended",
    "membership_suspended": "The subject's membership is suspended",
}


class ReplicaError(Exception):
    """The base of the others."""


class Unreachable(ReplicaError):
    """No usable answer came. The copy is as it was, and a later pull may work."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class Refused(ReplicaError):
    """Syncstead answered with an error, and would again."""

    def __init__(self, message: str, status: int, code: str) -> None:
        super().__init__(message)
        self.status = status
        self.code = code


class UnknownAggregate(ReplicaError):
    """The replica was told to keep an aggregate that the server does not offer to its token."""


class Wiped(ReplicaError):
    """Access has ended, and the replica has erased its copy."""

    def __init__(self, reason: WipeReason) -> None:
        super().__init__(f"{_CAUSES[reason]}, so the replica has been wiped.")
        self.reason = reason
