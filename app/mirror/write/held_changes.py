"""The rows of records that are set aside because they would lose something.

A row is WAITING while its listing goes on. The guard's verdict makes it DECIDED if any of it is
to be written, and it ends as HELD or is deleted. Any later write of its resource deletes it too.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import func, select

from app.core import json_codec
from app.core.database import db, sql
from app.mirror.models import CHANGING, DECIDED, HELD, WAITING, Collection, HeldChange
from app.mirror.write.plan import Plan
from app.mirror.write.stored import BY_EXTERNAL_ID, first_batch, identity_of, walking_an_index
from app.records.record import Record

IS_HELD = func.cardinality(HeldChange.held_kinds) > 0
_BATCH = 500
# More than a pushed batch holds, so that one is judged in its own transaction.
_JUDGED_AT_ONCE = 1024


class Aside(NamedTuple):
    record: Record
    # How much it would lose, by kind.
    losses: Mapping[str, int]
    # Whether its list of members or groups shrinks, which applies even while it is held.
    revokes_more: bool


class Kept(NamedTuple):
    external_id: str
    record: dict[str, Any]
    losses: dict[str, int]
    held_kinds: list[str]
    source: str
    source_id: str | None


class Amount(NamedTuple):
    """The sum of the losses that agree in the other fields."""

    kind: str
    is_of_tally: bool
    is_held: bool
    awaits_verdict: bool
    amount: int


# A listing and a new mapping may be at work together. If one took rows from the other without
# bringing news of them, a mass change would be judged in two parts, and one might pass.
_IS_ONLY_RESHAPED = f"old.state = '{WAITING}' AND NOT %(is_news)s"
_REPEATS_A_MAPPINGS_ROW = f"""
old.state = '{WAITING}' AND old.source = 'mapping' AND %(is_news)s
AND old.record::text = excluded.record::text
"""
_SET_ASIDE = f"""
INSERT INTO held_change AS old (
    external_id, record, profile, losses, revokes_more,
    collection_id, workspace_id, tally_id, state, held_kinds, source, source_id
)
SELECT unnest(%(ids)b::text[]), convert_from(unnest(%(records)b::bytea[]), 'UTF8')::json,
       unnest(%(profiles)b::text[])::json, unnest(%(losses)b::text[])::jsonb,
       unnest(%(revokes_more)b::bool[]),
       %(collection)s, %(workspace)s, %(tally)s, '{WAITING}', '{{}}', %(source)s, %(source_id)s
ON CONFLICT (collection_id, external_id) DO UPDATE
SET record = excluded.record, profile = excluded.profile, losses = excluded.losses,
    revokes_more = excluded.revokes_more, state = excluded.state,
    source = excluded.source, source_id = excluded.source_id,
    changed_at = CASE WHEN (old.record::text, old.profile::text)
                         = (excluded.record::text, excluded.profile::text)
                      THEN old.changed_at ELSE excluded.changed_at END,
    tally_id = CASE WHEN {_IS_ONLY_RESHAPED} THEN old.tally_id ELSE excluded.tally_id END,
    held_kinds = ARRAY(
        SELECT kind FROM unnest(old.held_kinds) kind WHERE excluded.losses ? kind AND %(renews)s
    )
WHERE %(replaces)s AND NOT ({_REPEATS_A_MAPPINGS_ROW})
"""
_IS_OWN = "collection_id = %(collection)s"
_IS_WANTED = f"{_IS_OWN} AND external_id = ANY((SELECT %(external_ids)b::text[])::text[])"
_AMOUNTS = f"""
SELECT kind, tally_id = %(tally)s, kind = ANY(held_kinds), state = '{WAITING}',
       sum(amount::int8)::int8
FROM held_change, jsonb_each_text(losses) loss(kind, amount) WHERE {_IS_OWN} GROUP BY 1, 2, 3, 4
"""
_WAITS = """
(kind = ANY(%(mass)s::text[]) OR (kind = ANY(held_kinds) AND kind = ANY(%(still_mass)s::text[])))
"""
# A row comparison, which only the index of states can serve. By the primary key, each batch would
# pass over all the rows in other states.
_IN_STATE = """
(state, collection_id) BETWEEN ('{0}', %(collection)s) AND ('{0}', %(collection)s)
"""
_DECIDE = f"""
UPDATE held_change
SET changed_at = clock_timestamp(), (held_kinds, state) = (
    SELECT coalesce(array_agg(kind) FILTER (WHERE waits), '{{}}'),
           CASE WHEN bool_and(waits) AND NOT revokes_more THEN '{HELD}' ELSE '{DECIDED}' END
    FROM jsonb_object_keys(losses) kind, LATERAL (SELECT {_WAITS} AS waits) verdict
)
WHERE ctid = ANY(ARRAY(
    SELECT ctid FROM held_change
    WHERE {_IN_STATE.format(WAITING)} AND tally_id = %(tally)s AND changed_at <= %(made_at)s
    ORDER BY state, collection_id, external_id LIMIT {_JUDGED_AT_ONCE}
))
"""
_COUNT_TO_BE_HELD = f"""
SELECT count(*) FROM held_change WHERE {_IS_OWN} AND tally_id = %(tally)s AND CASE
    WHEN state = '{WAITING}' THEN EXISTS (SELECT FROM jsonb_object_keys(losses) kind WHERE {_WAITS})
    ELSE held_kinds <> '{{}}'
END
"""
_SOME_HELD = f"""
SELECT external_id FROM held_change
WHERE {_IS_OWN} AND held_kinds <> '{{}}' AND changed_at <= %(made_at)s
ORDER BY external_id LIMIT {_BATCH}
"""
_NEXT = f"""
SELECT external_id, pg_column_size(record) FROM held_change
WHERE {_IS_OWN} AND external_id > %(after)s ORDER BY external_id LIMIT {_BATCH}
"""
_NEXT_DECIDED = f"""
SELECT external_id, pg_column_size(record) FROM held_change WHERE {_IN_STATE.format(DECIDED)}
ORDER BY state, collection_id, external_id LIMIT {_BATCH}
"""
_LOAD = f"SELECT {', '.join(Kept._fields)} FROM held_change WHERE {_IS_WANTED} ORDER BY 1"
# A record's time of observation was noted on its resource when it was set aside.
_UNFLAG = f"""
UPDATE connector_resource SET absence = NULL, confirmed_at = greatest(confirmed_at, observed_at)
WHERE absence = '{CHANGING}'
  AND id = ANY(ARRAY(SELECT found.id FROM {BY_EXTERNAL_ID.format(columns="id")}))
"""


def set_aside(
    plan: Plan, asides: Sequence[Aside], tally_id: UUID, replaces: bool, renews: bool
) -> None:
    """`replaces` an earlier row of the same resource. With `renews`, its hold stands meanwhile."""
    plan.set_aside({aside.record.external_id for aside in asides})
    columns = {
        "ids": [aside.record.external_id for aside in asides],
        "records": [json_codec.dumps(aside.record.as_json()) for aside in asides],
        "profiles": [json_codec.dumps(aside.record.profile.fields).decode() for aside in asides],
        "losses": [json_codec.dumps(aside.losses).decode() for aside in asides],
        "revokes_more": [aside.revokes_more for aside in asides],
    }
    how = {"replaces": replaces, "renews": renews, "is_news": not plan.is_settlement}
    source = {"source": plan.origin.source, "source_id": plan.origin.source_id}
    _sql(_SET_ASIDE, plan.collection, tally=tally_id, **source, **columns, **how)


def amounts(collection: Collection, tally_id: UUID) -> list[Amount]:
    return [Amount(*row) for row in _sql(_AMOUNTS, collection, tally=tally_id)]


def decide_some(
    collection: Collection, made_at: datetime, tally: str, mass: list[str], still_mass: list[str]
) -> bool:
    """Holds the `mass` kinds, and the `still_mass` ones where they were held already.

    Like the next two, it leaves out rows from after `made_at`, and says whether more may be left.
    """
    verdict = {"tally": UUID(tally), "mass": mass, "still_mass": still_mass}
    with walking_an_index():
        judged: int = _sql(_DECIDE, collection, made_at=made_at, **verdict).rowcount
    return judged == _JUDGED_AT_ONCE


def approve_some(collection: Collection, made_at: datetime) -> bool:
    ids = _some_held(collection, made_at)
    approving = f"UPDATE held_change SET state = '{DECIDED}', held_kinds = '{{}}'"
    _sql(f"{approving} WHERE {_IS_WANTED}", collection, external_ids=ids)
    return len(ids) == _BATCH


def drop_some(collection: Collection, made_at: datetime) -> bool:
    """Their resources stay flagged, so a listing judges them again.

    Rows that a listing under way has brought again stay, or its remaining losses would seem few.
    """
    ids = _some_held(collection, made_at)
    for statement in (
        f"UPDATE held_change SET held_kinds = '{{}}' WHERE {_IS_WANTED} AND state = '{WAITING}'",
        f"DELETE FROM held_change WHERE {_IS_WANTED} AND state <> '{WAITING}'",
    ):
        _sql(statement, collection, external_ids=ids)
    return len(ids) == _BATCH


def reopen(collection: Collection, tally_id: UUID, mass: list[str]) -> None:
    """Rows that an earlier attempt kept held only for the sake of others are judged again."""
    statement = f"""
    UPDATE held_change SET state = '{WAITING}'
    WHERE state = '{HELD}' AND {_IS_OWN} AND tally_id = %(tally)s
      AND NOT held_kinds <@ %(mass)s::text[]
    """
    _sql(statement, collection, tally=tally_id, mass=mass)


def count_to_be_held(
    collection: Collection, tally_id: UUID, mass: list[str], still_mass: list[str]
) -> int:
    """How many of the tally's rows are held once `decide_some` has been through them."""
    verdict = {"tally": tally_id, "mass": mass, "still_mass": still_mass}
    return int(_sql(_COUNT_TO_BE_HELD, collection, **verdict).scalar())


def next_kept(collection: Collection, after: str) -> list[Kept]:
    return _load_batch(_NEXT, collection, after=after)


def next_decided(collection: Collection) -> list[Kept]:
    return _load_batch(_NEXT_DECIDED, collection)


def keep_holding(collection: Collection, external_ids: Sequence[str]) -> None:
    statement = f"UPDATE held_change SET state = '{HELD}' WHERE {_IS_WANTED}"
    _sql(statement, collection, external_ids=list(external_ids))


def forget(collection: Collection, external_ids: Sequence[str]) -> None:
    if external_ids:
        statement = f"DELETE FROM held_change WHERE {_IS_WANTED}"
        _sql(statement, collection, external_ids=list(external_ids))


def finish(collection: Collection, external_ids: Sequence[str]) -> None:
    """For records that have now been written whole."""
    forget(collection, external_ids)
    _sql(_UNFLAG, collection, external_ids=list(external_ids))


def has_undecided(collection_id: UUID) -> bool:
    undecided = select(HeldChange.state).where(HeldChange.state.in_((WAITING, DECIDED)))
    return db.session.scalar(undecided.filter_by(collection_id=collection_id).limit(1)) is not None


def held_change_counts(collection_ids: Sequence[UUID]) -> dict[UUID, int]:
    query = select(HeldChange.collection_id, func.count()).group_by(HeldChange.collection_id)
    held = query.where(HeldChange.collection_id.in_(collection_ids), IS_HELD)
    return dict(db.session.execute(held).all())


def _some_held(collection: Collection, made_at: datetime) -> list[str]:
    with walking_an_index():
        return list(_sql(_SOME_HELD, collection, made_at=made_at).scalars())


def _load_batch(statement: str, collection: Collection, **parameters: Any) -> list[Kept]:
    with walking_an_index():
        ids = first_batch(_sql(statement, collection, **parameters).all())
    return [Kept(*row) for row in _sql(_LOAD, collection, external_ids=ids)] if ids else []


def _sql(statement: str, collection: Collection, **parameters: Any) -> Any:
    return sql(statement, identity_of(collection) | parameters)
