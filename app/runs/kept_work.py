"""What a run has done since its checkpoint, kept while it is without a worker.

That includes replies as the upstream gave them, which may hold passwords and excluded attributes.
So it is encrypted under a key of its own, which only Redis has, and only for the wait: no copy of
the database can be made to give it up. Without the key, the run does that work again.
"""

import os
import pickle
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from uuid import UUID

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from sqlalchemy import delete, exists, select

from app.accounts.models import AuditEntry
from app.collections.answers import Answers
from app.collections.inquiry import Findings
from app.collections.models import KeptWork, Run
from app.core.clock import now
from app.core.database import db
from app.core.redis_store import prefixed, redis_client, tolerating_redis_outage
from app.core.secrets import WrongSecretKey, seal, unseal
from app.mirror.write.key_rows import HiddenMembers
from app.runs.fetching.recognition import CODE
from app.runs.previewing import TiedProgress
from app.upstreams.journal import MOST_JOURNAL_BYTES, Entries

_MOST_BYTES = MOST_JOURNAL_BYTES + 8 * 1024 * 1024
# How long after its time a run may get a worker and still find its key.
_KEY_OUTLASTS_WAIT_BY = timedelta(hours=1)
_NONCE_BYTES = 12


@dataclass
class Work:
    """The engine works on these very objects, so they are up to date whenever it stops."""

    journal: Entries = field(default_factory=Entries)
    # See `Fetcher`.
    openings: Counter[bytes] = field(default_factory=Counter)
    # The round of single fetches that is under way.
    answers: Answers | None = None
    # The groups whose hidden members are yet to be asked for. None until they have been chosen.
    hidden_ids: list[str] | None = None
    findings: Findings = field(default_factory=Findings)
    is_settled: bool = False
    # A preview writes nothing, so it holds here what a run finds in the mirror.
    previewed_losses: dict[str, Mapping[str, int]] = field(default_factory=dict)
    previewed_hidden: dict[str, HiddenMembers] = field(default_factory=dict)
    tied: TiedProgress = field(default_factory=TiedProgress)


def encrypt(run_id: UUID, work: Work, basis: str, until: datetime) -> bytes | None:
    """Also stores the key. None if the work cannot be kept."""
    try:
        plain = pickle.dumps(work)
    except RecursionError:
        return None
    if len(plain) > _MOST_BYTES:
        return None
    key, nonce = AESGCM.generate_key(256), os.urandom(_NONCE_BYTES)
    lifetime = until - now() + _KEY_OUTLASTS_WAIT_BY
    with tolerating_redis_outage("keep a waiting run's work"):
        redis_client().set(_name_of_key(run_id), seal(key.hex()), ex=lifetime)
        return nonce + AESGCM(key).encrypt(nonce, plain, _valid_under(basis))
    return None


def keep(run: Run, encrypted: bytes) -> None:
    """The caller has locked the collection, as an erasure does."""
    erased_meanwhile = exists().where(
        AuditEntry.connector_id == run.connector_id,
        AuditEntry.created_at >= run.turn_began_at,
        AuditEntry.event == "record_erased",
    )
    # An erased user may be among a group's members, and erasing stops no run of the groups.
    if not db.session.scalar(select(erased_meanwhile)):
        db.session.add(KeptWork(run_id=run.id, connector_id=run.connector_id, encrypted=encrypted))


def take_key(run_id: UUID) -> bytes | None:
    """Removes it from Redis."""
    with tolerating_redis_outage("take up a waiting run's work"):
        both = redis_client().pipeline()
        both.get(_name_of_key(run_id))
        both.delete(_name_of_key(run_id))
        sealed, _ = both.execute()
        try:
            return bytes.fromhex(unseal(sealed)) if sealed else None
        except WrongSecretKey:
            return None
    return None


def take(run_id: UUID, key: bytes | None, basis: str) -> Work | None:
    """Removes it from the table. None if it is lost, or was done under other settings or code."""
    taking = delete(KeptWork).filter_by(run_id=run_id).returning(KeptWork.encrypted)
    encrypted = db.session.scalar(taking)
    if encrypted is None or key is None:
        return None
    nonce, content = encrypted[:_NONCE_BYTES], memoryview(encrypted)[_NONCE_BYTES:]
    try:
        # Only a holder of SECRET_KEY can have written what passes this, so it is safe to unpickle.
        work: Work = pickle.loads(AESGCM(key).decrypt(nonce, content, _valid_under(basis)))
    except InvalidTag:
        return None
    return work


def _name_of_key(run_id: UUID) -> str:
    return prefixed(f"kept-work:{run_id}")


def _valid_under(basis: str) -> bytes:
    return f"{CODE} {basis}".encode()
