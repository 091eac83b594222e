"""Rechecking every proof, and every file against what was committed."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from hashlib import sha256
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import msgspec

from stagewire import ConfigError, LedgerError
from stagewire.extend import describe
from stagewire.protocols.ckp.definition.kernel import FILE
from stagewire.protocols.ckp.storage.adoption import adopted, hashes_of
from stagewire.protocols.ckp.storage.instances import DATA, LEDGER, MANIFEST, PROOF
from stagewire.protocols.ckp.storage.packs import BLOB, Pack
from stagewire.protocols.ckp.storage.repository import INSTANCES, files_in, git, head_of, list_tree
from stagewire.protocols.ckp.storage.store import OPEN_SINCE


class Verification(NamedTuple):
    """How many instances were checked, and what is wrong with which."""

    checked: int
    faults: dict[str, list[str]]


def verify(folder: str | os.PathLike[str]) -> Verification:
    """Check the instances of a kernel, given its folder or its `storage/`."""
    given = Path(folder)
    is_storage = (given / INSTANCES).is_dir() and not (given / FILE).is_file()
    storage = given if is_storage else given / "storage"
    if not (storage.is_dir() or (given / FILE).is_file()):
        raise ConfigError(f"{given} is neither a kernel's folder nor its storage")
    try:
        head, committed = _committed(storage)
        earlier = adopted(storage, head)
    except LedgerError as error:
        return Verification(0, {".git": [str(error)]})
    present = {path.name for path in (storage / INSTANCES).glob("*") if path.is_dir()}
    names = sorted(present | committed.keys() | earlier.keys())
    ours = [name for name in names if name not in earlier]
    faults = {name: list(_faults(storage / INSTANCES / name, committed[name])) for name in ours}
    if head and (storage / OPEN_SINCE).exists():
        _excuse_unfinished(storage, head, faults)
    if not (storage / ".git").exists():
        faults = {name: ["it was never committed: the first start adopts it"] for name in names}
    for name, hashes in earlier.items():
        faults[name] = list(_faults(storage / INSTANCES / name, hashes, "adopted"))
    if head:
        try:
            git(storage, "fsck", "--no-dangling", "--no-progress")
        except LedgerError as error:
            faults[".git"] = [str(error)]
    return Verification(len(names), {name: found for name, found in faults.items() if found})


def _committed(storage: Path) -> tuple[str, defaultdict[str, dict[str, bytes]]]:
    """The newest commit, and the object ID of each file of each instance in it."""
    committed: defaultdict[str, dict[str, bytes]] = defaultdict(dict)
    head = head_of(storage) if (storage / ".git").exists() else ""
    for _, path, object_id in list_tree(storage, "-r", head, f"{INSTANCES}/") if head else ():
        name, _, file = path.removeprefix(f"{INSTANCES}/").partition("/")
        if file:
            committed[name][file] = object_id
    return head, committed


def _excuse_unfinished(storage: Path, head: str, faults: dict[str, list[str]]) -> None:
    """A kernel that runs, or has crashed, may have commits whose files are still drafts."""
    drafted = {path.name for path in (storage / OPEN_SINCE).with_name("drafts").glob("*")}
    newest, committed = _committed(storage)
    for name in [name for name, found in faults.items() if found]:
        if name in drafted and name in committed:
            faults[name] = []
        elif newest != head or name in committed:
            faults[name] = list(_faults(storage / INSTANCES / name, committed[name]))


def _faults(folder: Path, known: Mapping[str, object], how: str = "committed") -> Iterator[str]:
    """`known` has the object ID of each file that was committed, or the hash of each adopted."""
    try:
        files = files_in(folder)
    except OSError as error:
        yield describe(error)
        return
    ours = how == "committed"
    now = {name: Pack().add(BLOB, files[name]) for name in files} if ours else hashes_of(files)
    if ours and not known:
        yield "it was never committed"
    else:
        for name in sorted(known.keys() | now.keys()):
            if name not in now:
                yield f"{name} was {how} and is missing"
            elif now[name] != known.get(name):
                yield f"{name} is not what was {how}"
    try:
        if ours and files:
            yield from _record_faults(folder.name, files)
        # Not the manifest's hash: conceptkernel writes a manifest again when two share a name.
        elif files and msgspec.json.decode(files[PROOF])["data_hash"] != now.get(DATA):
            yield f"{DATA} does not match the proof's data_hash"
    except (msgspec.MsgspecError, ValueError, LookupError, TypeError, RecursionError) as error:
        if ours:  # An adopted record may have any shape.
            yield f"its records cannot be read: {describe(error)}"


def _record_faults(name: str, files: dict[str, bytes]) -> Iterator[str]:
    manifest, ledger = msgspec.json.decode(files[MANIFEST]), msgspec.json.decode(files[LEDGER])
    transitions, status = ledger["transitions"], manifest["status"]
    if manifest["instance_id"] != name:
        yield f"{MANIFEST} is another instance's"
    if any(early["to"] != late["from"] for early, late in pairwise(transitions)):
        yield f"{LEDGER} has a gap"
    if not transitions[-1]["to"] == ledger["current_status"] == status:
        yield f"{LEDGER} and {MANIFEST} disagree on the status"
    if status != "completed":
        yield from (f"it is {status}, yet has a {file}" for file in (DATA, PROOF) if file in files)
        return
    proof = msgspec.json.decode(files[PROOF])
    if proof["instance_id"] != name:
        yield f"{PROOF} is another instance's"
    for file, field in ((DATA, "data_hash"), (MANIFEST, "manifest_hash")):
        if sha256(files[file]).hexdigest() != proof[field]:
            yield f"{file} does not match the proof's {field}"
    if proof["outcome"] != "PASS" or not all(check["passed"] for check in proof["checks"]):
        yield f"{PROOF} records a failed check"
