"""Listening for HTTP."""

import logging
import os
from typing import TYPE_CHECKING

from stagewire.pipeline.errors import ConfigError

if TYPE_CHECKING:
    from aiohttp import web


def _without_the_request(record: logging.LogRecord) -> bool:
    """aiohttp's parse errors quote what was sent, tokens and all. Other errors stay whole."""
    from aiohttp.http import HttpProcessingError

    errors = [record.exc_info[1]] if record.exc_info and record.exc_info[1] else []
    for error in errors:  # It grows by the causes of each.
        if isinstance(error, HttpProcessingError):
            record.msg = f"{record.getMessage()}: it is malformed ({type(error).__name__})"
            record.args = record.exc_info = None
            break
        grouped = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
        errors += [
            e for e in (error.__cause__, error.__context__, *grouped) if e and e not in errors
        ]
    return True


_log = logging.getLogger("stagewire.http")
_log.addFilter(_without_the_request)


class HttpServer:
    """Serves an aiohttp application on `host:port`. With no host, it is loopback.

    `setting` is what an error calls the address. A handler's errors are logged.
    """

    def __init__(self, address: str, setting: str = "http") -> None:
        self.host, self.port = host_and_port(address, setting)
        self._runner: web.AppRunner | None = None

    @property
    def url(self) -> str:
        """Where it listens. Once it is started, this has the real port in place of 0."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}"

    @property
    def listening(self) -> bool:
        """Whether it is started and not yet stopped."""
        return self._runner is not None

    async def start(self, site: "web.Application", *, drain_timeout: float = 60) -> None:
        """Listen, or raise `ConfigError`. At `stop`, open requests get `drain_timeout` seconds."""
        from aiohttp import web  # It is slow to load, and many programs serve no HTTP.

        self._runner = web.AppRunner(
            site, access_log=None, logger=_log, shutdown_timeout=drain_timeout
        )
        try:
            await self._runner.setup()
            await web.TCPSite(self._runner, self.host, self.port).start()
        except OSError as error:
            await self.stop()
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise ConfigError(f"cannot listen on {self.url}: {why or error}") from None
        self.port = self._runner.addresses[0][1]

    async def stop(self) -> None:
        """Finish the open requests, and close the port."""
        runner, self._runner = self._runner, None
        if runner is not None:
            await runner.cleanup()


def host_and_port(address: str, setting: str) -> tuple[str, int]:
    """Split `host:port`. With no host, it is loopback."""
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise ConfigError(f"{setting} takes host:port, such as 127.0.0.1:7433, not {address!r}")
    return host.strip("[]") or "127.0.0.1", int(port)
