"""An engine as an app: `stagewire check service:app`, or `stagewire run service:app`."""

from stagewire import Runtime
from stagewire.protocols.f8 import Engine

app = Runtime("engine", services=[Engine("a")])
