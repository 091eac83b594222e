"""The Concept Kernel Protocol: write a kernel, serve it, call it and verify its records."""

from stagewire.protocols.ckp.client import Client, Session
from stagewire.protocols.ckp.envelope import KernelError, Request
from stagewire.protocols.ckp.kernel import Kernel
from stagewire.protocols.ckp.loop import NatsKernelLoop
from stagewire.protocols.ckp.processor import KernelProcessor, emit, on
from stagewire.protocols.ckp.proofs import verify

__all__ = [
    "Client",
    "Kernel",
    "KernelError",
    "KernelProcessor",
    "NatsKernelLoop",
    "Request",
    "Session",
    "emit",
    "on",
    "verify",
]
