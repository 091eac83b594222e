"""The options with which the client connects: who we are, and to whom we speak."""

from pathlib import Path
from typing import Any

from nats.aio.client import RawCredentials

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.settings import Settings
from stagewire.runtime.support.files import read_text
from stagewire.runtime.support.logs import log
from stagewire.runtime.transports.nats.connection.client import DirectClient
from stagewire.runtime.transports.urls import Broker, parse_broker

_PORTS = {"nats": 4222, "tls": 4222, "ws": 80, "wss": 443}
_DEFAULTS = {"ping_interval": 3, "max_outstanding_pings": 3}
_OUR_OWN_RECONNECT = {
    "allow_reconnect": False,
    "max_reconnect_attempts": 1,
    "reconnect_time_wait": 0,
    "pending_size": 0,
}


class Login:
    def __init__(self, settings: Settings, urls: str) -> None:
        self.brokers = [parse_broker(url, _PORTS) for url in urls.split(",")]
        self._settings = settings
        self._tls_names: dict[Broker, str] = {}
        self._credentials = self._read_credentials()
        self._fault = ""

    def options(self, broker: Broker) -> dict[str, Any]:
        options: dict[str, Any] = {"name": self._settings.name, **_DEFAULTS}
        login = broker if broker.user or broker.password else self.brokers[0]
        if login.password is not None:
            options |= {"user": login.user, "password": login.password}
        elif login.user is not None:
            options["token"] = login.user
        if broker in self._tls_names:
            options["tls_hostname"] = self._tls_names[broker]
        try:  # Credentials expire, and their file is renewed while we run.
            self._credentials, self._fault = self._read_credentials(), ""
        except ConfigError as error:
            if self._fault != str(error):
                log.warning("using the credentials that were read before: %s", error)
            self._fault = str(error)
        return {**options, **self._settings.nats_options, **self._credentials, **_OUR_OWN_RECONNECT}

    def learn_from(self, client: DirectClient, through: Broker) -> None:
        """Add the servers that a cluster told of. Their certificates name hosts, not addresses."""
        for address, tls_name in client.discovered():
            broker = parse_broker(f"{through.scheme}://{address}", _PORTS)
            if str(broker) not in map(str, self.brokers):
                self.brokers.append(broker)
                if tls_name:
                    self._tls_names[broker] = self._tls_names.get(through, tls_name)

    def _read_credentials(self) -> dict[str, Any]:
        if not isinstance(path := self._settings.nats_options.get("user_credentials"), str | Path):
            return {}
        # nats-py would read a file without these marks for ever.
        text = read_text(Path(path))
        if not all(m in text for m in ("BEGIN NATS USER JWT", "BEGIN USER NKEY SEED")):
            raise ConfigError(f"{path} is no NATS credentials file: it needs a JWT and a seed")
        return {"user_credentials": RawCredentials(text)}
