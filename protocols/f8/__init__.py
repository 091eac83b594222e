"""The f8 binding: envelope handlers over NATS and HTTP, a daemon, buses and hot graphs."""

from importlib.util import find_spec

from stagewire import ConfigError

if not all(map(find_spec, ("yaml", "jsonschema_rs", "swagger_ui_bundle"))):
    raise ConfigError(
        "the f8 binding needs its extra: run `pip install '.[f8]'` in Stagewire's source folder"
    )

from stagewire.protocols.f8.daemon.service import Daemon
from stagewire.protocols.f8.graph.compiler import compile_graph, join
from stagewire.protocols.f8.graph.model import Graph, Subgraph
from stagewire.protocols.f8.graph.profiles import Catalog
from stagewire.protocols.f8.instance.engine import Engine
from stagewire.protocols.f8.instance.host import ServiceHost
from stagewire.protocols.f8.instance.operators import Tick, operator
from stagewire.protocols.f8.rpc.client import Client
from stagewire.protocols.f8.rpc.contract import Contract
from stagewire.protocols.f8.rpc.envelope import Envelope, F8Error
from stagewire.protocols.f8.rpc.gateway import Gateway
from stagewire.protocols.f8.rpc.server import Server
from stagewire.protocols.f8.rpc.stages import Context

__all__ = [
    "Catalog",
    "Client",
    "Context",
    "Contract",
    "Daemon",
    "Engine",
    "Envelope",
    "F8Error",
    "Gateway",
    "Graph",
    "Server",
    "ServiceHost",
    "Subgraph",
    "Tick",
    "compile_graph",
    "join",
    "operator",
]
