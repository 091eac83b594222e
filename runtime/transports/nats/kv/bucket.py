"""A JetStream key-value bucket, on the runtime's own connection and with one kind of conflict."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Self

from stagewire.pipeline.errors import ConfigError, InvalidMessage
from stagewire.pipeline.interfaces import Entry
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.base import STATUS_HEADER, Transport
from stagewire.runtime.transports.nats.connection.transport import NATSTransport
from stagewire.runtime.transports.nats.jetstream.errors import (
    NO_STREAM,
    WRONG_REVISION,
    Refused,
    read_answer,
)
from stagewire.runtime.transports.nats.jetstream.requests import Requests, patiently
from stagewire.runtime.transports.nats.jetstream.stored import ROOM_FOR_NOTES, Stored, read_stored

_NAME = re.compile(r"[\w-]{1,200}", re.ASCII)
_KEY = re.compile(r"[-/\w=]+(?:\.[-/\w=]+)*", re.ASCII)
_EXPECTED = "Nats-Expected-Last-Subject-Sequence"
_OPERATION = "KV-Operation"
_READS_AT_ONCE = 128
_OWN = "stagewire-"  # The runtime cannot work without these, so one that vanishes is made anew.


class Bucket:
    """A JetStream key-value bucket, as `app.bucket(name)` gives it. Any NATS client can read it.

    Keys are letters, digits and `-/_=`, in parts joined by dots.
    """

    def __init__(self, nats: NATSTransport, name: str, domain: str | None = None) -> None:
        self.name = name
        self.config: dict[str, Any] = {}
        self._nats = nats
        self._api = Requests(nats, domain)
        self._via = f"{self._api.prefix}." if domain else ""
        self._stream = f"KV_{name}"
        self._fresh: dict[str, Any] | None = None
        self._warned = False
        self._swept = 0  # the revision that `_sweep` has come to

    @classmethod
    async def open(
        cls, nats: Transport, name: str, *, domain: str | None = None, **config: Any
    ) -> Self:
        """What `app.bucket` calls. `config` holds the stream settings for a bucket that is new."""
        if not isinstance(nats, NATSTransport):
            raise ConfigError("a key-value bucket needs a real NATS server")
        if not _NAME.fullmatch(name):
            raise ConfigError(f"a bucket's name is letters, digits, - and _, not {name!r}")
        bucket = cls(nats, name, domain or nats.home_domain)
        fresh = {
            "name": bucket._stream,
            "subjects": [f"$KV.{name}.>"],
            "max_msgs_per_subject": 1,
            "discard": "new",
            "allow_rollup_hdrs": True,
            "deny_delete": True,
            **config,
        }
        info = await patiently(
            lambda: bucket._api.ensure_own_stream(fresh), nats.settings.connect_timeout
        )
        bucket.config = info["config"]
        if name.startswith(_OWN):
            bucket._fresh = fresh
        return bucket

    async def get(self, key: str) -> Entry | None:
        """The key's value and revision, or None if it has none.

        If the bucket itself is gone, it raises `ConfigError`.
        """
        value, revision = await self._last(key)
        return None if value is None else Entry(value, revision)

    async def put(
        self, key: str, value: bytes, *, revision: int | None = None, ttl: float | None = None
    ) -> int | None:
        """Write, and return the new revision, or None if the key is not at `revision`.

        Revision 0 means absent. `ttl` needs nats-server 2.11, and a bucket that was made with
        `allow_msg_ttl=True`. A write with a `ttl` ends the key's history.
        """
        if self._api.is_across_a_leaf and len(value) > self._nats.max_payload - ROOM_FOR_NOTES:
            detail = f"a value of {len(value)} bytes could not be read back across the leaf node"
            raise InvalidMessage("too_large", detail)
        headers = self._lifetime(ttl)
        if ttl is not None and not (headers or self._warned):
            self._warned = True
            log.warning(
                "keys of the bucket %s outlive their ttl: that needs nats-server 2.11, "
                "and a bucket made with allow_msg_ttl=True",
                self.name,
            )
        written = await self._write(key, value, headers, revision)
        if written is None and revision == 0:
            present, last = await self._last(key)
            if present is None:  # Only the mark of a delete is in the way.
                return await self._write(key, value, headers, last)
        return written

    async def delete(self, key: str, *, revision: int | None = None) -> bool:
        """Delete a key. False means that it is not at `revision`."""
        # Where the bucket keeps a history, the mark must stay to hide the older values.
        headers = {_OPERATION: "DEL", **self._lifetime(None if self._has_history else 1)}
        return await self._write(key, b"", headers, revision) is not None

    async def entries(self) -> dict[str, Entry]:
        """Every key's entry, sorted by key. It needs no consumer, and so no right to make one."""
        subjects: list[str] = []
        while True:
            request = {"subjects_filter": ">", "offset": len(subjects)}
            info = await self._api.ask(f"STREAM.INFO.{self._stream}", request)
            subjects += (page := info["state"].get("subjects") or {})
            if not page or len(subjects) >= info.get("total", 0):
                break
        keys = sorted(map(self._key, subjects))
        entries: dict[str, Entry] = {}
        for start in range(0, len(keys), _READS_AT_ONCE):
            batch = keys[start : start + _READS_AT_ONCE]
            found = await asyncio.gather(*map(self.get, batch))
            entries |= {key: entry for key, entry in zip(batch, found, strict=True) if entry}
        return entries

    async def destroy(self) -> None:
        """Delete the bucket with all it holds, if it is still there."""
        await self._api.find(f"STREAM.DELETE.{self._stream}")

    async def _sweep(self, count: int, expired: Callable[[bytes], bool]) -> None:
        """Look at the next entries, and remove the expired and the marks of deletes."""
        for _ in range(count):
            request = {"seq": self._swept + 1, "next_by_subj": f"$KV.{self.name}.>"}
            if (stored := await self._read(request)) is None:
                self._swept = 0
                return
            value, self._swept = _value(stored), stored.seq
            if value is None or expired(value):  # A later write to the key is not touched.
                purge = {"filter": stored.subject, "seq": self._swept + 1}
                await self._api.ask(f"STREAM.PURGE.{self._stream}", purge)

    @property
    def _has_history(self) -> bool:
        return self.config.get("max_msgs_per_subject") != 1

    def _lifetime(self, ttl: float | None) -> dict[str, str]:
        if ttl is None or not self.config.get("allow_msg_ttl"):
            return {}
        headers = {"Nats-TTL": f"{int(ttl) + 1}s"}
        if not self._has_history:
            return headers
        # An older value would come back when this one expires.
        return headers | {"Nats-Rollup": "sub"} if self.config.get("allow_rollup_hdrs") else {}

    def _subject(self, key: str) -> str:
        if not _KEY.fullmatch(key):
            raise InvalidMessage("invalid_key", f"{key[:80]!r} cannot be a key in a NATS bucket")
        return f"$KV.{self.name}.{key}"

    def _key(self, subject: str) -> str:
        return subject.removeprefix(f"$KV.{self.name}.")

    async def _last(self, key: str) -> tuple[bytes | None, int]:
        stored = await self._read({"last_by_subj": self._subject(key)})
        return (None, 0) if stored is None else (_value(stored), stored.seq)

    async def _read(self, request: dict[str, Any]) -> Stored | None:
        try:
            return await read_stored(self._api, self._stream, request)
        except Refused as refusal:
            if refusal.err_code != NO_STREAM:
                raise
            if self._fresh is None:
                raise ConfigError(f"the bucket {self.name} no longer exists") from None
            return None

    async def _write(
        self, key: str, value: bytes, headers: dict[str, str], revision: int | None
    ) -> int | None:
        if revision is not None:
            headers = {**headers, _EXPECTED: str(revision)}
        send = partial(self._nats.request, self._via + self._subject(key), value, headers)
        answer = await send(quiet=True)
        if STATUS_HEADER in answer.headers and self._fresh:
            with suppress(ConfigError):
                self.config = (await self._api.ensure_own_stream(self._fresh))["config"]
                answer = await send(quiet=True)
        try:
            return int(read_answer(answer, f"a write to the bucket {self.name}")["seq"])
        except Refused as refusal:
            if refusal.err_code in WRONG_REVISION:
                return None
            raise


def _value(stored: Stored) -> bytes | None:
    is_gone = _OPERATION in stored.headers or "Nats-Marker-Reason" in stored.headers
    return None if is_gone else stored.data
