"""A form acts once, however often it is sent, and a repeat gets the first answer.

Each form that is shown has a random `once` field. The first commit of its request also stores a
receipt, so the commit of a repeat fails on it. The answer is added to the receipt afterwards. It
may show a secret, so it is encrypted under a key made from `once`, which the server never stores.
A request that commits nothing, such as one with a mistake, leaves no receipt.
"""

import hmac
import logging
import secrets
import time
from base64 import urlsafe_b64encode
from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from uuid import UUID

from cryptography.fernet import Fernet
from flask import Response, current_app, request, session
from flask.json.tag import TaggedJSONSerializer
from sqlalchemy import event, select, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Session

from app.accounts.models import ANSWER_LIFETIME, FormReceipt
from app.core.clock import now
from app.core.database import action, after_commit, db, release_connection, workspace_scope
from app.core.errors import Conflict
from app.dashboard.error_pages import render_error
from app.dashboard.sending.page_token import PageOwner, browser_id

log = logging.getLogger(__name__)

_SENDING = "form being sent"
# After this long, the request that left a receipt without an answer has died.
_LONGEST_WAIT = timedelta(seconds=30)
_POLL_SECONDS = 0.05
_ID_BYTES = 16
_JSON = TaggedJSONSerializer()


class AlreadySent(Conflict):
    code = "already_sent"

    def __init__(self) -> None:
        super().__init__(
            "This form was sent before, and did its work then. Nothing was done again. Its answer "
            "is no longer kept: if that showed a secret which you did not copy, make a new one."
        )


@dataclass
class _Sending:
    workspace_id: UUID
    receipt_id: bytes
    cipher: Fernet
    # The session as the request brought it.
    arrived_with: dict[str, Any]
    is_logged_in: bool
    has_acted: bool = False


def new_once() -> str:
    return secrets.token_urlsafe(16)


def begin_sending(page: PageOwner, is_logged_in: bool) -> Response | None:
    """Returns the first answer, if this request is a repeat."""
    if page.workspace_id is None or not (once := request.form.get("once")):
        return None
    form_id, cipher = _keys_of(page, once)
    # With other values it is another wish, which the first answer would not fit.
    files = [(name, file.filename) for name, file in request.files.items(multi=True)]
    fields = [request.args.to_dict(), request.form.to_dict(flat=False), files]
    receipt_id = form_id + _digest([request.path, *fields])[:_ID_BYTES]
    sending = _Sending(page.workspace_id, receipt_id, cipher, _session_now(), is_logged_in)
    first_answer = _first_answer(sending)
    if first_answer is None:
        db.session.info[_SENDING] = sending
    return first_answer


def missed_answer(page: PageOwner, once: str) -> Response | None:
    """For a form whose page was reloaded before the answer came. None if it has not acted."""
    form_id, cipher = _keys_of(page, once)
    of_the_form = FormReceipt.id.between(form_id, form_id + b"\xff" * _ID_BYTES)
    newest = select(FormReceipt).where(of_the_form).order_by(FormReceipt.created_at.desc())
    if (receipt := db.session.scalar(newest.limit(1))) is None:
        return None
    return _first_answer(_Sending(receipt.workspace_id, receipt.id, cipher, _session_now(), True))


def claim_form() -> None:
    """For a view that acts outside the database before it commits. A repeat stops here."""
    with action():
        pass


def end_sending(response: Response) -> Response:
    sending: _Sending | None = db.session.info.pop(_SENDING, None)
    if sending is None:
        return response
    try:
        release_connection()
        if not sending.has_acted:
            # It may have been refused only because its twin got there first.
            return _first_answer(sending) or response
        _keep_answer(sending, response)
    except SQLAlchemyError as error:
        db.session.rollback()
        log.warning("Could not reach a form's receipt: %s", type(error).__name__)
    return response


@event.listens_for(db.session, "before_commit")
def _commit_with_a_receipt(database: Session) -> None:
    sending: _Sending | None = database.info.get(_SENDING)
    if sending is None or sending.has_acted or database.in_nested_transaction():
        return
    receipt = insert(FormReceipt).values(id=sending.receipt_id, workspace_id=sending.workspace_id)
    # A form about the account may come from a page of another workspace than the current one.
    with workspace_scope(sending.workspace_id):
        stored = database.scalar(receipt.on_conflict_do_nothing().returning(FormReceipt.id))
    if stored is None:
        raise AlreadySent
    after_commit(lambda: setattr(sending, "has_acted", True))


def _keys_of(page: PageOwner, once: str) -> tuple[bytes, Fernet]:
    """What the ids of the form's receipts begin with, and the cipher for their answers."""
    digest = _digest([browser_id(), page.user_id, once])
    return digest[:_ID_BYTES], Fernet(urlsafe_b64encode(digest[32:]))


def _digest(parts: list[Any]) -> bytes:
    key = current_app.config["SECRET_KEY"].encode()
    return hmac.digest(key, _JSON.dumps(parts).encode(), "sha512")


def _keep_answer(sending: _Sending, response: Response) -> None:
    before, after = sending.arrived_with, _session_now()
    answer = {
        "status": response.status_code,
        "headers": dict(response.headers),
        "body": response.get_data(),
        # A browser drops the cookie of an answer that it has stopped waiting for.
        "session": {name: after[name] for name in after if after[name] != before.get(name)},
        "forgotten": [name for name in before if name not in after],
    }
    is_usable = response.status_code < 500
    kept = sending.cipher.encrypt(_JSON.dumps(answer).encode()) if is_usable else b""
    with workspace_scope(sending.workspace_id), action():
        db.session.execute(update(FormReceipt).filter_by(id=sending.receipt_id).values(answer=kept))


def _first_answer(sending: _Sending) -> Response | None:
    kept = _await_answer(sending)
    if kept is None:
        return None
    answer = _JSON.loads(sending.cipher.decrypt(kept).decode()) if kept else None
    # Saving a password ends the very login that its repeat comes with.
    if not sending.is_logged_in and not (answer and "_user_id" in answer["session"]):
        return None
    session.clear()
    session.update(sending.arrived_with)
    if answer is None:
        return render_error(AlreadySent())
    session.update(answer["session"])
    for name in answer["forgotten"]:
        session.pop(name, None)
    return Response(answer["body"], answer["status"], answer["headers"])


def _await_answer(sending: _Sending) -> bytes | None:
    """None if the form has not acted. Empty if it has, and its answer is lost."""
    query = select(FormReceipt.answer, FormReceipt.created_at).filter_by(id=sending.receipt_id)
    while True:
        with workspace_scope(sending.workspace_id):
            receipt = db.session.execute(query).first()
            release_connection()
        if receipt is None:
            return None
        age = now() - receipt.created_at
        if age > (_LONGEST_WAIT if receipt.answer is None else ANSWER_LIFETIME):
            return b""
        if receipt.answer is not None:
            return bytes(receipt.answer)
        time.sleep(_POLL_SECONDS)


def _session_now() -> dict[str, Any]:
    """A deep copy, since a flash is added to its list in place."""
    copy: dict[str, Any] = _JSON.loads(_JSON.dumps(dict(session)))
    return copy
