"""The key and the trusted cards that a container is given: STAGEWIRE_SEED and STAGEWIRE_TRUST."""

import base64
import json
import os
import re
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec.structs import replace

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.keys.peers import Peer, checked
from stagewire.runtime.support.files import read_text
from stagewire.runtime.support.logs import log, printable

SEED = "STAGEWIRE_SEED"
"""This node's key: the 64 hex digits from `stagewire keygen`, or a file that holds them.
After a rotation, the former seeds follow it, each after a comma or on a line of its own."""
TRUST = "STAGEWIRE_TRUST"
"""A file, or a folder of files, with the cards from `stagewire id` of the nodes to trust."""
_GAP = re.compile(r"([\s\ufeff\x1a,]|#.*)*+")  # Joined files keep their BOMs and end marks.
_SEEDLIKE = re.compile(r"[0-9a-fA-F]{16}|(?=[\w+/]*[A-Z])[A-Za-z0-9+/]{32}")  # even if mistyped
_PATHLIKE = re.compile(r"/|\.(seed|key|txt)$")


def given_seed() -> bytes | None:
    return next(iter(given_seeds()), None)


def seed_file() -> Path | None:
    """The file that the variable names, if it does."""
    text = os.environ.get(SEED, "")
    return Path(path) if os.path.isfile(path := os.path.expanduser(text)) else None


def given_seeds() -> list[bytes]:
    """The present seed, and then the former ones. Their text is never shown."""
    if (text := os.environ.get(SEED)) is None:
        return []
    where = SEED
    if not (seeds := _seeds(text)) and (path := seed_file()):
        where, seeds = f"{SEED} names {text}, which", _seeds(read_text(path))
    elif not seeds and _PATHLIKE.search(text) and not _SEEDLIKE.search(text):
        raise ConfigError(printable(f"{SEED} names {text}, which is no file"))
    if not seeds:
        raise ConfigError(
            f"{printable(where)} holds no seed: give the 64 hex digits from `stagewire keygen`, "
            "or the path of a file that holds them"
        )
    return seeds


def given_cards() -> list[Peer]:
    if not (name := os.environ.get(TRUST)):
        return []
    if "{" in name and not os.path.exists(name):
        texts = {TRUST: name.strip().strip("'")}  # Docker keeps an env file's quotes.
    else:
        path = card_path(name, TRUST)
        files = _files_in(path) if os.path.isdir(path) else [path]
        texts = {str(file): read_text(file) for file in files}
    cards: dict[str, Peer] = {}
    for source, text in texts.items():
        for card in read_cards(text, source):
            first = cards.setdefault(card.id, card)
            if card.revoked or first.revoked:
                key = first.public_key or card.public_key
                cards[card.id] = replace(card if card.revoked else first, public_key=key)
            elif first.public_key != card.public_key:
                raise ConfigError(f"{printable(source)}: another card gives {card} another key")
    if not cards:
        log.warning("%s names %s, which holds no cards", TRUST, name)
    return list(cards.values())


def card_path(text: str, source: str) -> Path:
    """An error names the path, so it must not be a seed in the wrong place."""
    if not os.path.exists(path := os.path.expanduser(text)) and _SEEDLIKE.search(text):
        what = "is a seed, which is secret" if _seed(text) else "names no file, and may hold a seed"
        raise ConfigError(f"{source} {what}: give a card from `stagewire id`")
    return Path(path)


def read_cards(text: str, source: str) -> list[Peer]:
    """One card or many, in a row or in a JSON array."""
    cards, at, decoder = list[Peer](), 0, json.JSONDecoder()
    while (gap := _GAP.match(text, at)) and ((at := gap.end()) < len(text) or not cards):
        line = text.count("\n", 0, at) + 1
        try:
            value, end = decoder.raw_decode(text, at)
            cards += map(_card, value if isinstance(value, list) else [value])
        except (ValueError, msgspec.MsgspecError, RecursionError) as error:
            why = error.msg if isinstance(error, json.JSONDecodeError) else str(error)
            if text[at : at + 1] not in "{[" or not text[at:]:
                why = "a card starts with {" if text[at:] else "it is empty"
            text = f"{source}, line {line}: that is no card from `stagewire id`: {why}"
            raise ConfigError(printable(text)) from None
        at = end
    return cards


def _files_in(folder: Path) -> list[Path]:
    """A mounted folder has hidden entries of its own, and editors leave backups."""
    try:
        files = sorted(file for file in folder.iterdir() if file.is_file())
    except OSError as error:
        raise ConfigError(f"cannot read {folder}: {error.strerror}") from None
    return [file for file in files if file.name[0] != "." and file.name[-1] != "~"]


def _card(value: object) -> Peer:
    if isinstance(value, dict):  # Other tools write null for what is absent.
        value = {name: field for name, field in value.items() if field is not None}
    card = msgspec.convert(value, Peer)
    url = None if card.revoked else checked(card.id, card.public_key, card.url, card.name).url
    return replace(card, url=url, online=None, online_since_ns=None)


def _seeds(text: str) -> list[bytes]:
    """None, unless each part is one."""
    seeds = [_seed(part) for part in text.strip().strip("\"'").replace(",", " ").split()]
    return [seed for seed in seeds if seed] if all(seeds) else []


def _seed(text: str) -> bytes | None:
    text = text.strip().strip("\"'")
    with suppress(ValueError):
        seed = bytes.fromhex(text) if len(text) == 64 else base64.b64decode(text, validate=True)
        return seed if len(seed) == 32 else None
    return None
