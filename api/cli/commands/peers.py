"""`stagewire keygen`, `stagewire id` and `stagewire trust`."""

import secrets
import sys

import click
import msgspec

from stagewire.cli.options import app_argument, json_option
from stagewire.cli.output import print_json, print_table, printable
from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.app import Runtime
from stagewire.runtime.keys.environment import card_path, read_cards
from stagewire.runtime.keys.peers import Peer
from stagewire.runtime.support.files import decode_text, read_text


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
    url = f"http://{app.settings.mesh}" if app.settings.mesh else None
    click.echo(msgspec.json.encode(Peer(app.id, app.public_key, url, app.name, seals=True)))


@click.command()
@app_argument
@click.argument("card", required=False)
@click.option("--url", help="The peer's mesh address, if not the one on its card.")
@click.option("--revoke", metavar="PEER_ID", help="Refuse this peer from now on.")
@click.option("--list", "listing", is_flag=True, help="Show the trusted peers.")
@json_option
def trust(
    app: Runtime,
    card: str | None,
    url: str | None,
    revoke: str | None,
    listing: bool,
    as_json: bool,
) -> None:
    """Accept another node's CARD: a file, the JSON itself, or standard input.

    A running app takes it up within a second.
    """
    if revoke or not (listing or (as_json and card is None)) or not app.peers:
        _require_folder(app, "give the cards to trust in STAGEWIRE_TRUST")
    if revoke:
        app.revoke(revoke)
        click.echo(f"{app.name} now refuses {revoke}")
    elif as_json and card is None:
        print_json(app.peers)
    elif listing or (card is None and sys.stdin.isatty()):
        print_table(["ID", "NAME", "URL"], [(p.id, p.name, p.url or "") for p in app.peers])
    else:
        for peer in (peer for peer in _read_cards(card) if not peer.revoked):
            app._peers.trust(peer.id, peer.public_key, url or peer.url, peer.name, peer.seals)
            click.echo(printable(f"{app.name} now trusts {peer.name or 'a peer'} ({peer.id})"))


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
