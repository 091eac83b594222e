"""`KernelProcessor`, and the flags of `python tool/processor.py`."""

import argparse
import asyncio
import gc
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

import msgspec

from stagewire import Clock, ConfigError, MemoryTransport, StagewireError
from stagewire.extend import UNREADABLE, describe
from stagewire.protocols.ckp.definition.kernel import Kernel
from stagewire.protocols.ckp.logs import Log, own_stdout
from stagewire.protocols.ckp.loop import DEFAULT_URL, NatsKernelLoop, until_signalled
from stagewire.protocols.ckp.processor import (
    BaseProcessor,
    home_of,
    importing,
    instance_of,
    serial_flag,
)

try:
    from uvloop import run as _run
except ImportError:
    from asyncio import run as _run  # type: ignore[assignment]

_YOUNG_OBJECTS = 20_000


class KernelProcessor(BaseProcessor):
    """A kernel's handlers. Subclass it in `tool/processor.py`, and mark methods with `@on`.

    `before_handler` and `after_handler` list stages of your own to run in the cycle.
    """

    def listen(self) -> None:
        """Serve on NATS until SIGTERM or Ctrl-C."""
        asyncio.run(NatsKernelLoop(self.ck_dir, self).run())

    @classmethod
    def run(cls) -> Any:
        """Do what the command line says: `--listen`, `--status`, `--action` or `--serve`."""
        return None if importing.get() else main(cls)


def main(processor: type[KernelProcessor]) -> Any:
    arguments, folder = _parser(processor).parse_args(), home_of(processor)
    serial_flag.set(vars(arguments).pop("ckp_serial", False))
    try:
        if arguments.listen and processor.listen is not KernelProcessor.listen:
            return instance_of(processor, folder).listen()
        if arguments.listen:
            with kernel_on_stdout(folder, processor) as loop:
                return _run(loop.run())
        if arguments.serve:
            if arguments.token:
                raise ConfigError("--serve has no shared --token: each caller brings its own JWT")
            return _serve(folder, processor, arguments.port)
        if arguments.status:
            return instance_of(processor, folder).status_cli()
        if arguments.action:
            return _act(folder, processor, arguments)
        return processor._handle_args(instance_of(processor, folder), arguments)
    except (StagewireError, OSError) as error:
        sys.exit(f"Error: {describe(error)}")


@contextmanager
def kernel_on_stdout(
    folder: str | os.PathLike[str], processor: type[KernelProcessor] | None = None
) -> Iterator[NatsKernelLoop]:
    """A kernel that owns the process. Its code is loaded after stdout has become its log."""
    log = Log(Kernel(folder).name, Clock())
    # At the default threshold, each batch of requests starts garbage collections in vain.
    gc.set_threshold(_YOUNG_OBJECTS)
    with own_stdout(log):
        yield NatsKernelLoop(folder, processor, log=log)


def parse_data(text: str | None) -> dict[str, Any]:
    try:
        return msgspec.json.decode(text or "{}", type=dict[str, Any])
    except UNREADABLE as error:
        raise ConfigError(f"--data takes a JSON object: {error}") from None


def _serve(folder: str, processor: type[KernelProcessor], port: int) -> None:
    from stagewire.protocols.ckp.web import serve_http

    with kernel_on_stdout(folder, processor) as loop:
        needs_broker = loop.kernel.has_tasks or any(edge.forwards for edge in loop.kernel.edges)
        _run(until_signalled(serve_http(_not_listening(loop, needs_broker=needs_broker), port)))


def _act(folder: str, processor: type[KernelProcessor], arguments: argparse.Namespace) -> int:
    data, token = parse_data(arguments.data), arguments.token or os.environ.get("CK_API_TOKEN")

    async def act() -> dict[str, Any]:
        loop = NatsKernelLoop(folder, processor)
        async with _not_listening(loop, needs_broker=loop.needs_broker(arguments.action)):
            return await loop.handle(arguments.action, data, token=token)

    with redirect_stdout(sys.stderr):
        result = asyncio.run(act())
    shown = result["data"] if result["status"] == "ok" else result
    print(json.dumps(shown, indent=2 if arguments.pretty else None))
    if shown.get("status") == "error":
        sys.exit(1)
    return 0


def _not_listening(loop: NatsKernelLoop, *, needs_broker: bool) -> NatsKernelLoop:
    """Without `NATS_URL`, what the cycle publishes stays in this process, if it can."""
    loop.configure(listen=False, connect_backoff=())
    if loop.kernel.type != "static" and (loop.settings.nats or needs_broker):
        return loop.configure(nats=loop.settings.nats or DEFAULT_URL)
    return loop.configure(transports={"nats": MemoryTransport()})


def _parser(processor: type[KernelProcessor]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=processor.__doc__)
    parser.add_argument("--status", action="store_true", help="print the status (the default)")
    parser.add_argument("--listen", action="store_true", help="serve on NATS, at NATS_URL")
    parser.add_argument("--action", metavar="NAME", help="run one action through the cycle")
    parser.add_argument("--data", metavar="JSON", help="the action's data")
    parser.add_argument("--pretty", action="store_true", help="indent the answer")
    parser.add_argument("--token", metavar="JWT", help="the caller's token, or CK_API_TOKEN")
    parser.add_argument("--serve", action="store_true", help="serve on HTTP, on loopback")
    parser.add_argument("--port", type=int, default=8901, help="the HTTP port")
    processor._add_args(parser)
    with suppress(argparse.ArgumentError):  # The processor has its own use for this flag.
        parser.add_argument(
            "--serial", action="store_true", dest="ckp_serial", help="one request at a time"
        )
    return parser
