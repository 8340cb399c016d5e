"""The steps that write resources again. They take new feed positions, and leave no history."""

from dataclasses import replace

from app.collections.guard.losses import BLANKED
from app.collections.guard.mass_changes import plans_for
from app.collections.warnings import SyncWarning, raise_warning
from app.core.clock import now
from app.core.text import counted
from app.mirror.read.pending import scrubbed
from app.mirror.write import held_changes
from app.mirror.write.apply import apply
from app.mirror.write.key_rows import KeyChanges, address_keys, load_keys
from app.mirror.write.plan import Origin, Plan
from app.mirror.write.resource_rows import Searchable, set_search_entries
from app.mirror.write.stored import Stored, next_ids
from app.ops.reshaping.work import Work


def scrub_resources(work: Work, after: str) -> str | None:
    plan, batch = _next_batch(work, after)
    plan.rederived = [scrubbed(work.intake.shaper, old.as_json(), old.profile) for old in batch]
    apply(plan)
    return batch[-1].external_id if batch else None


def derive_profiles(work: Work, after: str) -> str | None:
    plan, batch = _next_batch(work, after)
    plan.rederived = [
        replace(work.intake.shaper.shape_one(old.as_json()), sync_hash=old.sync_hash)
        for old in batch
    ]
    if work.task.is_guarded:
        # A record that is set aside already is newer than the stored one. Its turn comes next.
        work.intake.guard.sift(plan, work.tally, replaces=False)
    elif work.task.scrubs:
        _warn_of_lost_leavers(work, batch, plan)
    apply(plan)
    return batch[-1].external_id if batch else None


def reconsider_held(work: Work, after: str) -> str | None:
    """Records that are set aside are shaped and judged again, as if they had just come."""
    batch = held_changes.next_kept(work.collection, after)
    for plan, rows in plans_for(work.collection, batch):
        plan.stored([row.external_id for row in rows])
        for row in rows:
            plan.rewrite(work.intake.shaper.shape_one(row.record))
        work.intake.guard.sift(plan, work.tally)
        apply(plan)
        written = [record.external_id for record in (*plan.updated, *plan.rederived)]
        held_changes.finish(work.collection, written)
    return batch[-1].external_id if batch else None


def decide_losses(work: Work, cursor: str) -> str | None:
    intake = work.intake
    if not cursor:
        intake.guard.decide(work.collection, work.tally, intake.stats)
    return "decided" if intake.guard.write_some(work.collection, intake.stats) else None


def make_searchable(work: Work, after: str) -> str | None:
    """Gives what an older release wrote its search entries and the keys of its addresses."""
    collection = work.collection
    batch = [] if collection.is_searchable else _next_batch(work, after)[1]
    if not batch:
        collection.is_searchable = True
        return None
    resources = [Searchable(*old[:4], old.profile or {}) for old in batch]
    set_search_entries(collection, resources)
    held, changes = load_keys([resource.id for resource in resources]), KeyChanges(collection)
    for resource in resources:
        due = address_keys(collection.resource_type, resource.email, resource.profile)
        changes.add(resource.id, due - held[resource.id])
    changes.write()
    return batch[-1].external_id


def _warn_of_lost_leavers(work: Work, batch: list[Stored], plan: Plan) -> None:
    """Rules are never held, but those that drop the status make leavers look like anyone else."""
    lost = sum(
        (old.profile or {}).get("active") is False and new.profile.fields.get("active") is None
        for old, new in zip(batch, plan.rederived, strict=True)
        if old.stale_since is None
    )
    if not lost:
        return
    work.tally.applied[BLANKED] = count = work.tally.applied.get(BLANKED, 0) + lost
    message = (
        f"The attribute rules removed the status of {counted(count, 'user', 'users')} who had been "
        "inactive. Let the rules keep that attribute, sync again, and dismiss this."
    )
    warning = SyncWarning("mass_change", message, count, is_about_others=True)
    raise_warning(work.collection, warning, complete=True)


def _next_batch(work: Work, after: str) -> tuple[Plan, list[Stored]]:
    plan = Plan(work.collection, Origin("mapping", None, now()), is_settlement=True)
    ids = next_ids(work.collection, after)
    stored = plan.stored(ids)
    return plan, [stored[external_id] for external_id in ids]
