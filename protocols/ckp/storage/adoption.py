"""Taking over the records that a kernel made before it ran here, as on conceptkernel 1.3.0.

They have other shapes than ours, and some have no proof. So they are committed as they are,
with a list of their files' hashes that `verify` holds them to.
"""

import json
import os
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from stagewire import LedgerError
from stagewire.extend import describe, write_private
from stagewire.protocols.ckp.storage.instances import MANIFEST, is_ours
from stagewire.protocols.ckp.storage.packs import write_durably
from stagewire.protocols.ckp.storage.repository import (
    ADOPTED,
    GROUP_BYTES,
    INSTANCES,
    Files,
    Repository,
    files_in,
    git,
    list_tree,
)

_DONE = ".git/stagewire/adoption-done"


def adopt(repository: Repository, seconds: int) -> int:
    """Returns how many records it took. It runs once, so a record planted later is a fault."""
    storage, count = repository.folder, 0
    if (storage / _DONE).exists():
        return 0
    if not adopted(storage, repository.head):  # A git clone has the list, but not `_DONE`.
        count = _commit_records(repository, seconds)
    repository.update_index(ADOPTED)
    write_private(storage / _DONE, b"")
    return count


def adopted(storage: Path, head: str) -> dict[str, dict[str, str]]:
    """The hash that each file of each adopted record had."""
    if not head or not list(list_tree(storage, head, ADOPTED)):
        return {}
    try:
        listed = json.loads(git(storage, "cat-file", "blob", f"{head}:{ADOPTED}"))
        return {name: dict(hashes) for name, hashes in listed.items()}
    except (ValueError, TypeError, AttributeError) as error:
        raise LedgerError(f"{storage / ADOPTED} was spoiled: {describe(error)}") from None


def hashes_of(files: Files) -> dict[str, str]:
    return {name: sha256(files[name]).hexdigest() for name in sorted(files)}


def _commit_records(repository: Repository, seconds: int) -> int:
    storage, recorded = repository.folder, repository.recorded()
    listed: dict[str, dict[str, str]] = {}
    group: dict[str, Files] = {}
    count = size = 0
    for name in sorted(set(os.listdir(storage / INSTANCES)) - recorded):
        if not (folder := storage / INSTANCES / name).is_dir():
            continue
        files = files_in(folder)
        if not _shaped_like_ours(files):
            listed[name] = hashes_of(files)
        elif recorded:  # It is not ours, as we commit all that we write.
            continue
        count += 1
        if storable := {path: files[path] for path in files if _git_takes(f"{name}/{path}")}:
            group[name] = storable
        if (size := size + sum(len(content) + 100 for content in files.values())) > GROUP_BYTES:
            repository.adopt(group, None, seconds)
            group, size = {}, 0
    listing = json.dumps(listed, indent=2).encode() + b"\n" if listed else None
    if listing:
        write_durably(storage / ADOPTED, listing)
    if group or listing:
        repository.adopt(group, listing, seconds)
    return count


def _shaped_like_ours(files: Files) -> bool:
    """Such a record is checked by its own proof, and so is left off the list of hashes."""
    with suppress(KeyError, ValueError, RecursionError):
        return is_ours(json.loads(files[MANIFEST])) and not any("/" in path for path in files)
    return False


def _git_takes(path: str) -> bool:
    """conceptkernel made folders of whatever trace a caller sent, and git reserves some names."""
    parts = path.lower().replace("\\", "/").split("/")
    return not any(part.startswith((".git", "git~")) for part in parts)
