"""Attributes whose values change while their entry's timestamp and USN stay as they are."""

import re

from app.records.record import GROUP, USER
from app.upstreams.errors import IncrementalRefused
from app.upstreams.ldap.directory import Directory

# In lower case. The server works them out from other entries or from the clock, or keeps them
# out of replication. Active Directory's back links that end in BL are told by that ending.
_COMPUTED = re.compile(
    r"""
    # Groups and roles
      .*memberof.* | 1\.2\.840\.113556\.1\.2\.102 | groupmembership | nsrole | ibm-allgroups
    | ibm-allmembers | msds-membertransitive | (msds-)?tokengroup.*
    # Other back links
    | .*bl | .*backlink | directreports | managedobjects
    # Children
    | hassubordinates | numsubordinates | subordinatecount | msds-approx-immed-subordinates
    # The state of an account, and its sign-ins
    | .*computed | msds-resultantpso | msds-useraccountdisabled | msds-userpasswordexpired
    | ms-ds-useraccountautolocked | lastlogon | lastlogoff | logoncount | badpwdcount
    | badpasswordtime | authtimestamp | pwdlastsuccess | pwdfailuretime
    """,
    re.VERBOSE,
)
# The attribute of each assertion in a filter. A bracket in a value is always escaped.
_FILTERED_BY = re.compile(r"\(\s*([\w.-]+)")
# Active Directory's rule that follows a link through any number of other entries.
_IN_CHAIN = "1.2.840.113556.1.4.1941"


def require_visible_changes(directory: Directory, resource_type: str) -> None:
    """Refuses an incremental listing that could miss a change to what the connector mirrors."""
    filters = {"userFilter": directory.filters[USER]}
    # A group's members are those entries that pass either filter.
    if resource_type == GROUP:
        filters["groupFilter"] = directory.filters[GROUP]
    for setting, text in filters.items():
        if _IN_CHAIN in text:
            raise _refusal(setting, "the in-chain matching rule")
        _require_stored(setting, _FILTERED_BY.findall(text))
    _require_stored("attributes", directory.settings.attributes)


def _require_stored(setting: str, names: list[str]) -> None:
    for name in names:
        if _COMPUTED.fullmatch(name.partition(";")[0].lower()):
            raise _refusal(setting, name)


def _refusal(setting: str, what: str) -> IncrementalRefused:
    return IncrementalRefused(
        f"`{setting}` uses {what}, which can change for an entry without the directory marking "
        "that entry as changed."
    )
