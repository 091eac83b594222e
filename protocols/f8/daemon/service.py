"""The master: one client, the registry of instances, their tokens, and the graph across them."""

import asyncio
import logging
import os
import secrets
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from stagewire import ConfigError, Message, StagewireError
from stagewire.extend import Bucket, Tasks, every
from stagewire.protocols.f8.daemon.registry import Registration, Registry
from stagewire.protocols.f8.daemon.rollout import Rollout
from stagewire.protocols.f8.daemon.starting import StartingInstances
from stagewire.protocols.f8.daemon.tokens import TOKEN_TTL, Tokens, matches, new_token
from stagewire.protocols.f8.documents import File
from stagewire.protocols.f8.graph.profiles import read_profile
from stagewire.protocols.f8.instance.buses import ALL_DELTAS, Delta
from stagewire.protocols.f8.names import MASTER, inbox_prefix
from stagewire.protocols.f8.rpc.client import REQUEST, Client
from stagewire.protocols.f8.rpc.contract import f8_contract
from stagewire.protocols.f8.rpc.discovery import PROBE, DiscoveryStage, answers_ping
from stagewire.protocols.f8.rpc.envelope import Envelope, F8Error
from stagewire.protocols.f8.rpc.lease import Lease
from stagewire.protocols.f8.rpc.server import Server
from stagewire.protocols.f8.rpc.stages import Context

log = logging.getLogger("stagewire")

_LEASE_TTL = 10.0
_PING_EVERY = 5.0
_MISSES = 3
_CUT_PATIENCE = 0.7  # A peer that is slow to drop its half must not time out another's request.
_VERSION = "1.0.0"


class Daemon(Server):
    """The f8 master. With neither key it is in dev mode, where every caller passes.

    folder      where the registry and its tokens are kept; without one they end with the process
    client_key  opens `ping`, `snapshot`, `config.apply` and `registry.token`
    join_key    opens `registry.register` and `registry.rotate`
    token_ttl   how many seconds an instance's token lives
    http        a `host:port` on which to serve its verbs too
    """

    def __init__(
        self,
        folder: File | None = None,
        *,
        client_key: str | None = None,
        join_key: str | None = None,
        token_ttl: float = TOKEN_TTL,
        http: str | None = None,
    ) -> None:
        self._auth = client_key is not None or join_key is not None
        self._keys = {"clientKey": client_key, "joinKey": join_key}
        if self._auth and not (
            _is_key(client_key) and _is_key(join_key) and client_key != join_key
        ):
            raise ConfigError(
                "auth needs a client key and a join key: different, and without spaces"
            )
        if not token_ttl > 0:
            raise ConfigError(f"token_ttl must be above 0 seconds, not {token_ttl}")
        super().__init__(f8_contract(), authorize=self._allows if self._auth else None, http=http)
        self._lease: Lease = Lease(_LEASE_TTL)
        self._token_ttl = token_ttl
        self._registry = Registry(None if folder is None else Path(folder).expanduser())
        self._client = Client(MASTER, attempts=2)
        self._rollout = Rollout(self._client, self._registry, self._bucket_of)
        self._buckets: dict[str, Bucket] = {}
        self._misses: Counter[str] = Counter()
        for operation_id, handler in {
            "ping": self._ping,
            "applyConfig": self._apply_config,
            "snapshot": self._snapshot,
            "registerService": self._register,
            "unregisterService": self._unregister,
            "getToken": self._get_token,
            "rotateToken": self._rotate,
        }.items():
            self.handler(operation_id)(handler)
        self._discovery = DiscoveryStage(MASTER, MASTER, _VERSION, "The f8 daemon", self.stats)
        self.behaviors = [REQUEST, PROBE]  # The others wait until `start` has found no rival.

    def init(self) -> None:
        self._client.app = self.app
        self._changing = asyncio.Lock()  # the graph, or which instances there are
        self._sending = asyncio.Lock()  # graphs to instances; take it before `_changing`
        self._next_sweep: asyncio.Task[None] | None = None
        own_inbox = {"inbox_prefix": inbox_prefix(None)}
        self.app.configure(nats_options={**own_inbox, **self.app.settings.nats_options})

    async def start(self) -> None:
        if await answers_ping(self.app, MASTER, MASTER):
            raise ConfigError("an f8 daemon is running on this NATS server already")
        if not self._auth:
            log.warning("f8 is in dev mode: every caller passes. Turn auth on before you share it.")
        self._tasks = Tasks()
        self._starting = StartingInstances(self.app, self._tasks, on_started=self._sweep_soon)
        await super().start()
        for behavior in self._discovery.behaviors:
            await self._add(behavior)
        try:
            await self._add(ALL_DELTAS, self._hear_delta)
        except ConfigError as error:
            log.warning("%s, so a lone half is dropped only after some seconds", error)
        self._sweep_soon()
        self._tasks.spawn(every(_PING_EVERY, self._ping_instances, self.app.settings.clock))

    async def stop(self) -> None:
        await super().stop()
        await self._tasks.cancel()
        self._next_sweep = None
        self._buckets.clear()

    def _allows(self, context: Context, request: Envelope) -> bool:
        [scheme] = context.operation.security
        if scheme in self._keys:
            return matches(request.bearer, self._keys[scheme])
        instance = self._registry.instances.get(str(request.payload.get("instanceId")))
        tokens = instance.tokens if instance else None
        return tokens is not None and tokens.accepts(request.bearer, self._now())

    async def _ping(self, context: Context, request: Envelope) -> dict[str, Any]:
        now, takeover = self.app.settings.clock.monotonic(), request.payload.get("takeover", False)
        self._lease.take(context.caller, now, takeover=takeover)
        features = ["registry", "graph", *(["auth"] if self._auth else [])]
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return {
            "capabilities": {
                "playback": False,
                "libmpv": False,
                "nats": True,
                "features": features,
            },
            "profile": {
                "mode": "web-plus-daemon",
                "platform": "mac" if sys.platform == "darwin" else "linux",
                "hardware": {"cpuCores": os.cpu_count() or 1, "ramGB": round(memory / 2**30)},
            },
            "leaseTtlMs": round(_LEASE_TTL * 1000),
        }

    async def _apply_config(self, context: Context, request: Envelope) -> dict[str, Any]:
        await self._starting.wait()
        async with self._sending, self._changing:
            return await self._rollout.apply(request, self._starting.ids)

    async def _snapshot(self, context: Context, request: Envelope) -> dict[str, Any]:
        await asyncio.gather(self._starting.wait(), self._sweep_now())
        async with self._changing:
            starting = self._starting.ids
            instances = [
                {
                    "instanceId": name,
                    "serviceSlug": instance.slug,
                    "kvBucket": instance.bucket,
                    "responsive": self._misses[name] < _MISSES,
                }
                for name, instance in self._registry.instances.items()
                if name not in starting
            ]
            return {**await self._rollout.snapshot(), "instances": instances}

    async def _register(self, context: Context, request: Envelope) -> dict[str, Any]:
        payload = request.payload
        slug = read_profile(payload["manifest"], "payload.manifest").service_slug
        name = payload.get("instanceId") or secrets.token_hex(6)
        await self._starting.wait(name)
        async with self._changing:
            known = self._registry.instances.get(name)
            if known and known.slug != slug:
                raise F8Error("conflict", f"the ID {name} belongs to an instance of {known.slug}")
            if await answers_ping(self.app, slug, name):
                raise F8Error("conflict", f"{slug}/{name} is running already")
            tokens = Tokens(new_token(), self._now() + self._token_ttl) if self._auth else None
            entry = Registration(
                name,
                slug,
                payload["manifest"],
                payload.get("manifestHash"),
                tokens,
                former_peers=known.former_peers if known else [],
            )
            self._buckets.pop(entry.bucket, None)
            await self._bucket_of(entry)
            await self._registry.put(name, entry)
            self._starting.forget(name)
            if payload.get("starting"):
                self._starting.expect(slug, name)
        del self._misses[name]
        return {"instanceId": name, "kvBucket": entry.bucket, **(tokens.reply() if tokens else {})}

    async def _unregister(self, context: Context, request: Envelope) -> None:
        name, slug = request.payload["instanceId"], request.payload["serviceSlug"]
        async with self._changing:
            if (instance := self._registry[name]).slug != slug:
                raise F8Error("not-found", f"{name} is no instance of {slug}")
            await self._rollout.note_leaving(name)
            await (await self._bucket_of(instance)).destroy()
            del self._buckets[instance.bucket]
            await self._registry.put(name, None)
        del self._misses[name]
        self._starting.forget(name)
        await self._sweep_now()

    async def _get_token(self, context: Context, request: Envelope) -> dict[str, Any]:
        tokens = self._registry[request.payload["instanceId"]].tokens
        return tokens.reply() if tokens else {}

    async def _rotate(self, context: Context, request: Envelope) -> dict[str, Any]:
        name, given = request.payload["instanceId"], request.payload.get("token")
        async with self._changing:
            instance = self._registry[name]
            if (tokens := instance.tokens) is None:
                return {}
            if request.msg_id == instance.rotated_by and matches(given, tokens.previous):
                return tokens.reply()  # A retry: our reply was lost, and we have restarted.
            if not matches(given, tokens.newest):
                raise F8Error("unauthorized", "payload.token is not the instance's newest token")
            tokens = tokens.followed_by(new_token(), self._now() + self._token_ttl, self._now())
            await self._registry.put(
                name, replace(instance, tokens=tokens, rotated_by=request.msg_id)
            )
        return tokens.reply()

    async def _ping_instances(self) -> None:
        async def ping(instance: Registration) -> None:
            name = instance.instance_id
            if await answers_ping(self.app, instance.slug, name):
                del self._misses[name]
            else:
                self._misses[name] += 1

        await asyncio.gather(*map(ping, self._registry.instances.values()))
        self._sweep_soon()

    async def _hear_delta(self, message: Message[Delta]) -> None:
        if not message.payload.changes:  # Each commit ends with such a delta.
            self._sweep_soon()

    def _sweep_soon(self) -> "asyncio.Task[None]":
        """Have the halves dropped whose partners are gone. All who ask meanwhile share a sweep."""
        self._next_sweep = self._next_sweep or self._tasks.spawn(self._sweep())
        return self._next_sweep

    async def _sweep_now(self) -> None:
        await asyncio.wait([self._sweep_soon()], timeout=_CUT_PATIENCE)

    async def _sweep(self) -> None:
        async with self._sending:
            self._next_sweep = None
            with suppress(StagewireError):  # The next round of pings tries again.
                async with self._changing:
                    cuts = await self._rollout.cuts()
                # Not under `_changing`, which a terminating instance is waiting for.
                await asyncio.gather(*map(self._rollout.cut, cuts, cuts.values()))

    async def _bucket_of(self, instance: Registration) -> Bucket:
        if (name := instance.bucket) not in self._buckets:
            # With lifetimes, the marks of deleted keys do not pile up.
            self._buckets[name] = await self.app.bucket(name, allow_msg_ttl=True)
        return self._buckets[name]

    def _now(self) -> float:
        return self.app.settings.clock.now_ns() / 1e9


def _is_key(key: str | None) -> bool:
    return key is not None and key.split() == [key]
