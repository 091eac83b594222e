"""The arguments and options that commands share."""

import sys
import traceback
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import click

from stagewire.behaviors.behavior import Behavior
from stagewire.pipeline.errors import ConfigError, describe
from stagewire.runtime.app import Runtime

F = TypeVar("F", bound=Callable[..., Any])

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def broker_options(command: F) -> F:
    """Adds `nats`, `mqtt` and `data_dir`, each None unless it is given."""
    for flag, metavar, text in (
        ("--data-dir", "DIR", "The folder for key, peers and ledger."),
        ("--mqtt", "URL", "The MQTT broker."),
        ("--nats", "URL", "The NATS server."),
    ):
        command = _setting(flag, metavar=metavar, help=text)(command)
    return command


def http_option(command: F) -> F:
    """Adds `http`, and the options that `serve` reads by itself."""
    return observing_options("--http")(command)


def observing_options(flag: str) -> Callable[[F], F]:
    """Like `http_option`, for a command that has another use for `--http`."""
    return lambda command: _observing(command, flag)


def websocket_options(command: F) -> F:
    """Adds `--ws-port` and `--ws-origin`, which `serve` and `own_broker` read by themselves."""
    for option in (
        click.option(
            "--ws-origin",
            metavar="ORIGIN",
            multiple=True,
            help="Let in this origin's pages too, such as https://app.example.org.",
            **_UNSEEN,
        ),
        click.option(
            "--ws-port",
            metavar="N",
            type=click.IntRange(0, 65535),
            help="Let local pages reach the private server by WebSocket, on loopback.",
            **_UNSEEN,
        ),
    ):
        command = option(command)
    return command


def _remember(context: click.Context, option: click.Parameter, value: object) -> None:
    context.meta[f"stagewire.{option.name}"] = value


_UNSEEN: dict[str, Any] = {"expose_value": False, "callback": _remember}


def _observing(command: F, flag: str) -> F:
    for option in (
        _setting("--otel", is_flag=True, help="Trace with OpenTelemetry.", **_UNSEEN),
        _setting("--log-json", is_flag=True, help="Log one JSON object a line.", **_UNSEEN),
        _setting(
            "--http-token",
            metavar="TOKEN",
            help="The token that the inspector asks for. Needed off loopback.",
            **_UNSEEN,
        ),
        _setting(flag, metavar="HOST:PORT", help="Serve the inspector, health and metrics."),
    ):
        command = option(command)
    return command


def app_argument(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds APP and the broker options, and passes the configured `Runtime` as `app`."""

    @wraps(command)
    def loaded(app: str, nats: str, mqtt: str, data_dir: str, **rest: Any) -> Any:
        runtime = load_app(app)
        given = {"nats": nats, "mqtt": mqtt, "data_dir": data_dir}
        overrides: Any = {name: value for name, value in given.items() if value}
        return command(app=runtime.configure(**overrides), **rest)

    return click.argument("app")(broker_options(loaded))


def load_app(target: str) -> Runtime:
    """The `Runtime` at `module:attribute`, found from the current folder."""
    name, _, attribute = target.partition(":")
    name, attribute = (
        name.removesuffix(".py").removeprefix("./").replace("/", "."),
        attribute or "app",
    )
    if not name or name.startswith("."):
        raise ConfigError(f"APP is module:attribute, found from the current folder, not {target!r}")
    if str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
    try:
        module = import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise ConfigError(f"no module {name} is in {Path.cwd()}") from None
        raise ConfigError(f"{_where(error, name)}: {describe(error)}") from error
    app = getattr(module, attribute, None)
    if callable(app) and not isinstance(app, type):
        app = app()
    if not isinstance(app, Runtime):
        found = [
            f"{name}:{key}" for key, value in vars(module).items() if isinstance(value, Runtime)
        ]
        hint = f"; try {' or '.join(found)}" if found else ""
        raise ConfigError(f"{name} has no Runtime called {attribute}{hint}")
    return app


def behavior_named(app: Runtime, kind: str) -> Behavior[Any]:
    for behavior in app.behaviors:
        if behavior.kind == kind:
            return behavior
    kinds = ", ".join(behavior.kind for behavior in app.behaviors)
    raise ConfigError(f"{app.name} has no kind {kind!r}, only {kinds}")


def _setting(flag: str, **options: Any) -> Callable[[F], F]:
    variable = "STAGEWIRE_" + flag.removeprefix("--").replace("-", "_").upper()
    return click.option(flag, envvar=variable, show_envvar=True, **options)


def _where(error: Exception, module: str) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if f.name == "<module>" and f.filename.startswith(str(Path.cwd()))]
    return f"{Path(own[-1].filename).name}, line {own[-1].lineno}" if own else module
