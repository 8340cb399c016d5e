"""The groups that a preview would mirror, for judging users who are chosen by their groups."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from app.mirror.write.left_out_groups import Nesting
from app.mirror.write.membership_rows import lists_members
from app.records.member_types import types_of
from app.records.record import GROUP, USER, Record, listed_ids


@dataclass
class PreviewedGroups:
    """It follows the same rules as `users_in_live_groups`, without anything being stored."""

    limit: int | None
    # Whether the record limit ended the listing. The mirror's groups then all stay.
    is_cut_short: bool = False
    _ids: set[str] = field(default_factory=set)
    _member_ids: set[str] = field(default_factory=set)
    _left_out: set[str] = field(default_factory=set)
    # For each member that may be a group: the type that it is given, and a group that has it.
    _contained: dict[str, tuple[str | None, str]] = field(default_factory=dict)
    # The groups whose members are those users who name them.
    _without_list: set[str] = field(default_factory=set)

    def add(self, groups: Iterable[Record], left_out_ids: Iterable[str]) -> None:
        self._left_out.update(left_out_ids)
        for group in groups:
            if group.external_id not in self._ids and len(self._ids) == self.limit:
                self.is_cut_short = True
                return
            self._ids.add(group.external_id)
            attributes = group.membership_attributes
            if lists_members(attributes):
                types = types_of(listed_ids(attributes, "members"), attributes)
                self._member_ids.update(id_ for id_, type_ in types.items() if type_ != GROUP)
                name = group.display_name
                self._contained |= {id_: (t, name) for id_, t in types.items() if t != USER}
            else:
                self._without_list.add(group.external_id)

    def members_among(self, user_ids: Sequence[str], claims: dict[str, set[str]]) -> set[str]:
        for id_ in self._left_out.intersection(user_ids):
            # An id without a type names a user first.
            if id_ in self._contained and self._contained[id_][0] is None:
                del self._contained[id_]
        claiming = {id_ for id_, groups in claims.items() if groups & self._without_list}
        return self._member_ids.intersection(user_ids) | claiming

    def nested_left_out(self) -> list[Nesting]:
        """Ask once the users have been judged."""
        nested = sorted(self._left_out.intersection(self._contained))
        return [Nesting(id_, self._contained[id_][1]) for id_ in nested]
