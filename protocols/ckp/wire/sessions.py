"""Sessions. Nothing is stored: an ID carries the proof of who made it."""

import re
import secrets
from hashlib import sha256
from typing import Any

from stagewire.protocols.ckp.wire.envelope import KernelError, Request

SESSION_ID = re.compile(r"[A-Za-z0-9_-]{1,64}")


def checked(session_id: object) -> str:
    if not (isinstance(session_id, str) and SESSION_ID.fullmatch(session_id)):
        raise KernelError("bad_request", "a session ID is 1 to 64 letters, digits, - or _")
    return session_id


def answer(request: Request, subject_prefix: str) -> dict[str, Any]:
    """Carry out `session.create` or `session.close`."""
    if request.action == "session.create":
        session_id = _signed(secrets.token_hex(12), request.caller.sub)
    else:
        session_id = checked(request.data.get("session_id", request.session))
        if session_id != _signed(session_id.partition("-")[0], request.caller.sub):
            raise KernelError("forbidden", "only its creator closes a session")
        request.session = session_id
    return {"session_id": session_id, "subject": subject_prefix + session_id}


def _signed(nonce: str, creator: str) -> str:
    return f"{nonce}-{sha256(f'{nonce} {creator!a}'.encode()).hexdigest()[:32]}"
