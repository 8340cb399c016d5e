"""What each refusal by a directory means, and what to do about it."""

import re
from dataclasses import dataclass

from app.upstreams.causes import UpstreamCause
from app.upstreams.errors import CredentialsRefused, PermanentUpstreamError, UpstreamError
from app.upstreams.ldap.settings import LdapSettings

SUCCESS = 0
ADMIN_LIMIT_EXCEEDED = 11
NO_SUCH_OBJECT = 32
# What a server may answer to a name that no listing holds: a referral, no such entry, a name that
# it cannot read, or an entry that the account may not see.
NOT_LISTED = frozenset({10, NO_SUCH_OBJECT, 34, 50})
# And to a filter on an attribute that it lacks, has no index for, or keeps from the account.
FILTER_REFUSED = frozenset({ADMIN_LIMIT_EXCEEDED, 16, 17, 18, 50, 53})
# And to a search from the root, if it has none. Active Directory may call it an operations error.
NO_SEARCH_FROM_ROOT = NOT_LISTED | {1, 53}

_RAISE_THE_LIMIT = (
    'Raise the limit for the bind DN (in OpenLDAP: limits dn.exact="{bind_dn}" {limit}), '
    "or narrow baseDn or the filters."
)
_SIZE_LIMIT = _RAISE_THE_LIMIT.replace("{limit}", "size.prtotal=unlimited")
_TIME_LIMIT = _RAISE_THE_LIMIT.replace("{limit}", "time=unlimited")
_NEEDS_TLS = "The directory requires encryption. Use an ldaps:// URL or turn on startTls."
_BAD_CREDENTIALS = "The directory refused the credentials. Check bindDn and password."

# By result code (RFC 4511). Any other code counts as a passing failure.
_MEANINGS: dict[int, tuple[type[UpstreamError], str]] = {
    3: (UpstreamError, f"The directory's time limit cut the listing short. {_TIME_LIMIT}"),
    4: (PermanentUpstreamError, f"The directory's size limit cut the listing short. {_SIZE_LIMIT}"),
    8: (PermanentUpstreamError, _NEEDS_TLS),
    10: (
        PermanentUpstreamError,
        "The directory answered with a referral to another server, which is never followed. "
        "Set `url` to the server that holds {base_dn}.",
    ),
    ADMIN_LIMIT_EXCEEDED: (
        PermanentUpstreamError,
        f"An administrative limit of the directory cut the listing short. {_SIZE_LIMIT}",
    ),
    13: (PermanentUpstreamError, _NEEDS_TLS),
    NO_SUCH_OBJECT: (
        PermanentUpstreamError,
        "The directory has no entry {base_dn}, or the bind DN may not see it. Check baseDn.",
    ),
    34: (PermanentUpstreamError, "The directory cannot read a name. Check bindDn and baseDn."),
    48: (CredentialsRefused, _BAD_CREDENTIALS),
    49: (CredentialsRefused, _BAD_CREDENTIALS),
    50: (CredentialsRefused, "The bind DN may not read {base_dn}. Grant it read access."),
}

# By result code too. With any other, the directory has refused the request.
_CAUSES: dict[UpstreamCause, tuple[int, ...]] = {
    "directory_limit": (3, 4, ADMIN_LIMIT_EXCEEDED),
    "wrong_setting": (8, 13, 34),
    "redirected": (10,),
    "address_not_found": (NO_SUCH_OBJECT,),
    "credentials_refused": (48, 49),
    "permission_missing": (50,),
    "server_error": (1, 51, 52, 80),
}
# ldap3 flattens the errors of sockets and of TLS into text.
_CAUSES_BY_WORDS: dict[str, UpstreamCause] = {
    "connection refused": "connection_refused",
    "ssl wrapping": "tls_failed",
    "wrap socket": "tls_failed",
    "receiving data: timed out": "timed_out",
    "receiving data: the read operation timed out": "timed_out",
}

# Active Directory says why it refused an account only as "data 533" and the like.
_ACCOUNT_STATES = {
    "532": "The account's password has expired.",
    "533": "The account is disabled.",
    "701": "The account has expired.",
    "773": "The account must change its password first.",
    "775": "The account is locked out.",
}


@dataclass(frozen=True)
class Result:
    code: int
    name: str
    diagnosis: str

    def as_error(self, settings: LdapSettings) -> UpstreamError:
        kind, advice = _MEANINGS.get(self.code, (UpstreamError, "The directory refused a request."))
        sentences = [advice.format(bind_dn=settings.bind_dn, base_dn=settings.base_name)]
        state = re.search(r"\bdata (\w+)", self.diagnosis)
        if state and state[1] in _ACCOUNT_STATES:
            sentences.append(_ACCOUNT_STATES[state[1]])
        diagnosis = self.diagnosis.replace(settings.password.get_secret_value(), "***")
        said = " ".join(f"{self.name} ({self.code}) {diagnosis[:300]}".replace("\0", "").split())
        causes = (cause for cause, codes in _CAUSES.items() if self.code in codes)
        message = " ".join([*sentences, f"It said: {said}"])
        return kind(message, cause=next(causes, "request_refused"))


def cause_behind(error: Exception, otherwise: UpstreamCause) -> UpstreamCause:
    """For an error that ldap3 has raised."""
    said = str(error).lower()
    return next((cause for words, cause in _CAUSES_BY_WORDS.items() if words in said), otherwise)
