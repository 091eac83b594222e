"""The released path of `stagewire.EmbeddedServer`, which programs still import."""

from stagewire.runtime.transports.nats.server.embedded import (
    Addresses,
    EmbeddedServer,
    find_binary,
    running_server,
)

__all__ = ["Addresses", "EmbeddedServer", "find_binary", "running_server"]
