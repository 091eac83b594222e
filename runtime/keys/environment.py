"""The key and the trusted cards that a container is given: STAGEWIRE_SEED and STAGEWIRE_TRUST."""

import base64
import json
import os
import re
from contextlib import suppress
from pathlib import Path

import msgspec

from stagewire.pipeline.errors import ConfigError
from stagewire.runtime.keys.peers import Peer, checked
from stagewire.runtime.support.files import read_text
from stagewire.runtime.support.logs import log, printable

SEED = "STAGEWIRE_SEED"
"""This node's key: the 64 hex digits from `stagewire keygen`, or a file that holds them."""
TRUST = "STAGEWIRE_TRUST"
"""A file, or a folder of files, with the cards from `stagewire id` of the nodes to trust."""
_GAP = re.compile(r"([\s\ufeff\x1a,]|#.*)*+")  # Joined files keep their BOMs and end marks.
_SEEDLIKE = re.compile(r"[0-9a-fA-F]{16}|(?=[\w+/]*[A-Z])[A-Za-z0-9+/]{32}")  # even if mistyped
_PATHLIKE = re.compile(r"/|\.(seed|key|txt)$")


def given_seed() -> bytes | None:
    """The variable holds the seed, or names a file that does. Neither's text is ever shown."""
    if (text := os.environ.get(SEED)) is None:
        return None
    where, path = SEED, os.path.expanduser(text)
    if (seed := _seed(text)) is None and os.path.isfile(path):
        where, seed = f"{SEED} names {text}, which", _seed(read_text(Path(path)))
    elif seed is None and _PATHLIKE.search(text) and not _SEEDLIKE.search(text):
        raise ConfigError(printable(f"{SEED} names {text}, which is no file"))
    if seed is None:
        raise ConfigError(
            f"{printable(where)} holds no seed: give the 64 hex digits from `stagewire keygen`, "
            "or the path of a file that holds them"
        )
    return seed


def given_cards() -> list[Peer]:
    if not (name := os.environ.get(TRUST)):
        return []
    if "{" in name and not os.path.exists(name):
        return read_cards(name.strip().strip("'"), TRUST)  # Docker keeps an env file's quotes.
    path = card_path(name, TRUST)
    cards: dict[str, Peer] = {}
    for file in _files_in(path) if os.path.isdir(path) else [path]:
        for card in read_cards(read_text(file), str(file)):
            if cards.setdefault(card.id, card).public_key != card.public_key:
                raise ConfigError(f"{printable(str(file))}: another card gives {card} another key")
    if not cards:
        log.warning("%s names %s, which holds no cards", TRUST, path)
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
            found = [_card(each) for each in (value if isinstance(value, list) else [value])]
            cards += [
                checked(card.id, card.public_key, card.url, card.name)
                for card in found
                if not card.revoked
            ]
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
    return msgspec.convert(value, Peer)


def _seed(text: str) -> bytes | None:
    text = text.strip().strip("\"'")
    with suppress(ValueError):
        seed = bytes.fromhex(text) if len(text) == 64 else base64.b64decode(text, validate=True)
        return seed if len(seed) == 32 else None
    return None
