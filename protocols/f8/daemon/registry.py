"""The instances that the daemon knows. A private file keeps them, as tokens stay out of KV."""

import asyncio
from pathlib import Path
from typing import Any

import msgspec

from stagewire import ConfigError
from stagewire.extend import read_text, write_private
from stagewire.protocols.f8.daemon.tokens import Tokens
from stagewire.protocols.f8.names import bucket_name
from stagewire.protocols.f8.rpc.envelope import F8Error


class Registration(msgspec.Struct, frozen=True):
    instance_id: str
    slug: str
    manifest: dict[str, Any]
    manifest_hash: str | None = None
    tokens: Tokens | None = None
    rotated_by: str = ""  # the msgId of the request that got the newest token
    former_peers: list[str] = []  # those that unregistered while it had edges with them

    @property
    def bucket(self) -> str:
        return bucket_name(self.slug, self.instance_id)


class Registry:
    def __init__(self, folder: Path | None) -> None:
        self.instances: dict[str, Registration] = {}
        self._file = folder and folder / "f8-registry.json"
        self._writing = asyncio.Lock()
        if self._file and self._file.exists():
            try:
                self.instances = msgspec.json.decode(
                    read_text(self._file), type=dict[str, Registration]
                )
            except msgspec.MsgspecError as error:
                raise ConfigError(f"{self._file} is damaged: {error}") from None

    def __getitem__(self, instance_id: str) -> Registration:
        if instance_id not in self.instances:
            why = f"no instance {instance_id!r} is registered"
            raise F8Error("not-found", why, {"unknown": instance_id})
        return self.instances[instance_id]

    async def put(self, instance_id: str, registration: Registration | None) -> None:
        """Set an entry, or with None remove it. It counts only once it is on disk."""
        async with self._writing:
            changed = {**self.instances, instance_id: registration}
            instances = {name: entry for name, entry in sorted(changed.items()) if entry}
            if self._file:
                await asyncio.to_thread(write_private, self._file, msgspec.json.encode(instances))
            self.instances = instances
