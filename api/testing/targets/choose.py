"""Which sort of target an app is. A protocol is imported only for an app that is built on it."""

from stagewire.runtime.app import Runtime
from stagewire.testing.targets.target import Target


def target_of(app: Runtime) -> Target:
    homes = {owner.__module__ for part in (app, *app._services) for owner in type(part).__mro__}
    if "stagewire.protocols.ckp.loop" in homes:
        from stagewire.testing.targets.ckp import KernelTarget

        return KernelTarget(app)  # type: ignore[arg-type]
    if "stagewire.protocols.beamline.router" in homes:
        from stagewire.testing.targets.beamline import RouterTarget

        return RouterTarget(app)
    if homes & {"stagewire.protocols.f8.rpc.server", "stagewire.protocols.f8.instance.host"}:
        from stagewire.testing.targets.f8 import ServiceTarget

        return ServiceTarget(app)
    return Target(app)
