"""`stagewire keygen`, `id`, `rotate` and `trust`."""

import secrets
import sys
from datetime import UTC, datetime

import click
import msgspec

from stagewire.cli.options import app_argument, json_option
from stagewire.cli.output import as_time, print_json, print_table, printable
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime
from stagewire.runtime.keys.environment import (
    card_path,
    given_seed,
    given_seeds,
    read_cards,
    seed_file,
)
from stagewire.runtime.keys.identity import Identity, saved_public_key
from stagewire.runtime.keys.peers import Peer
from stagewire.runtime.support.files import decode_text, read_text, write_private


@click.command()
def keygen() -> None:
    """Print a new seed, for STAGEWIRE_SEED. Keep it secret."""
    click.echo(secrets.token_hex(32))


@click.command("id")
@app_argument
@json_option
def show_id(app: Runtime, as_json: bool) -> None:
    """Print this node's public card, for `stagewire trust` on another."""
    if not app.identity.lasting:
        _require_folder(app, "give a seed from `stagewire keygen` in STAGEWIRE_SEED")
    _print_card(app, app.identity)


@click.command()
@app_argument
def rotate(app: Runtime) -> None:
    """Give this node a new key, and print its card. Restart the app to use it.

    The node still trusts what it signed until then, and signs anew what has not left.
    """
    folder, seed = app.settings.folder, app.settings.seed or given_seed()
    if seed is None:
        _require_folder(app, "give a seed from `stagewire keygen` in STAGEWIRE_SEED")
    elif app.settings.seed is None and (file := seed_file()) and _is_in_use(app, seed):
        seeds = [seed := secrets.token_bytes(len(seed)), *given_seeds()]
        write_private(file.resolve(), "".join(f"{each.hex()}\n" for each in seeds).encode())
    elif _is_in_use(app, seed) and len(given_seeds()) < 2:
        raise ConfigError(
            f"the key of {app.name} is given as a seed: make a new one with `stagewire keygen`, "
            "and run this again with STAGEWIRE_SEED=NEW,OLD"
        )
    identity = Identity.load(app.name, folder, seed, rotate=True)
    _print_card(app, identity)
    for former in identity.former[:1]:
        advice = (
            f"on each peer, trust the new card, and run `trust --revoke {former.id} --after TIME`"
        )
        click.echo(f"Restart {app.name}. Then, {advice}.", err=True)


def _is_in_use(app: Runtime, seed: bytes) -> bool:
    """Else the seed is new, and the data_dir still belongs to another."""
    saved = app.settings.folder and saved_public_key(app.settings.folder)
    return saved in (None, Identity(app.name, seed).public_key)


def _print_card(app: Runtime, identity: Identity) -> None:
    url = f"http://{app.settings.mesh}" if app.settings.mesh else None
    click.echo(
        msgspec.json.encode(Peer(identity.id, identity.public_key, url, app.name, seals=True))
    )


@click.command()
@app_argument
@click.argument("card", required=False)
@click.option("--url", help="The peer's mesh address, if not the one on its card.")
@click.option("--revoke", metavar="PEER_ID", help="Refuse this peer from now on.")
@click.option(
    "--after",
    metavar="TIME",
    help="With --revoke: what the broker took before TIME stays good. It is `now`, or as in "
    "2027-01-02T13:00:00Z.",
)
@click.option(
    "--allow-unsealed",
    is_flag=True,
    help="Accept this peer's messages with no seal too, while some of its hosts make none.",
)
@click.option("--list", "listing", is_flag=True, help="Show the trusted peers.")
@json_option
def trust(
    app: Runtime,
    card: str | None,
    url: str | None,
    revoke: str | None,
    after: str | None,
    allow_unsealed: bool,
    listing: bool,
    as_json: bool,
) -> None:
    """Accept another node's CARD: a file, the JSON itself, or standard input.

    A running app takes it up within a second.
    """
    if revoke:
        return _revoke(app, revoke, after)
    if after:
        raise ConfigError("--after goes with --revoke")
    if not (listing or (as_json and card is None)) or not app.peers:
        _require_folder(app, "give the cards to trust in STAGEWIRE_TRUST")
    if as_json and card is None:
        print_json(app.peers)
    elif listing or (card is None and sys.stdin.isatty()):
        rows = [(p.id, p.name, p.url or "", ", ".join(p.kinds or ["all"])) for p in app.peers]
        print_table(["ID", "NAME", "URL", "KINDS"], rows)
    else:
        for peer in (peer for peer in _read_cards(card) if not peer.revoked):
            seals = False if allow_unsealed else peer.seals
            app._peers.trust(peer.id, peer.public_key, url or peer.url, peer.name, seals)
            click.echo(printable(f"{app.name} now trusts {peer.name or 'a peer'} ({peer.id})"))


def _revoke(app: Runtime, peer_id: str, after: str | None) -> None:
    after_ns = _time_ns(after) if after else 0
    if app.settings.folder is None:
        card = msgspec.json.encode(app._peers.revoke(peer_id, after_ns)).decode()
        _require_folder(app, f"add this card to STAGEWIRE_TRUST and restart it: {card}")
    if peer_id == app.id:
        raise ConfigError(f"that is the key of {app.name} itself: run `stagewire rotate` first")
    peer = app._peers.revoke(peer_id, after_ns)
    but = f", but for what the broker took before {as_time(after_ns)}" if after else ""
    click.echo(printable(f"{app.name} now refuses {peer_id}{but}"))
    if not peer.public_key:
        click.echo("No card here has that ID, so check that it is the one you mean.", err=True)


def _time_ns(text: str) -> int:
    try:
        moment = datetime.now(UTC) if text == "now" else datetime.fromisoformat(text)
    except ValueError:
        raise ConfigError(
            f"--after is `now`, or as in 2027-01-02T13:00:00Z, not {text!r}"
        ) from None
    return int(moment.timestamp() * 1e6) * 1000  # With no zone, it is this machine's.


def _read_cards(card: str | None) -> list[Peer]:
    if card is None or card == "-":
        return read_cards(decode_text(sys.stdin.buffer.read(), "standard input"), "standard input")
    if card.lstrip().startswith(("{", "[")):
        return read_cards(card, "CARD")
    return read_cards(read_text(card_path(card, "CARD")), card)


def _require_folder(app: Runtime, instead: str) -> None:
    if app.settings.folder is None:
        raise ConfigError(
            f"{app.name} has no data_dir to keep keys in: set one, pass --data-dir, or {instead}"
        )
