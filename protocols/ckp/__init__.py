"""The Concept Kernel Protocol: write a kernel, serve it, call it and verify its records."""

from stagewire.protocols.ckp.client import Client, Session
from stagewire.protocols.ckp.command import KernelProcessor
from stagewire.protocols.ckp.definition.kernel import Kernel
from stagewire.protocols.ckp.logs import own_stdout_from_import as _own_stdout_from_import
from stagewire.protocols.ckp.loop import NatsKernelLoop
from stagewire.protocols.ckp.processor import emit, on
from stagewire.protocols.ckp.sealing import append_ledger, create_instance, seal_instance
from stagewire.protocols.ckp.storage.proofs import verify
from stagewire.protocols.ckp.wire.envelope import KernelError, Request

__all__ = [
    "Client",
    "Kernel",
    "KernelError",
    "KernelProcessor",
    "NatsKernelLoop",
    "Request",
    "Session",
    "append_ledger",
    "create_instance",
    "emit",
    "on",
    "seal_instance",
    "verify",
]

_own_stdout_from_import()
