"""The git repository in `storage/`. We write its commits, and leave all else to `git`."""

import os
import re
import shutil
import subprocess
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path

from stagewire import ConfigError, LedgerError
from stagewire.protocols.ckp.storage import packs
from stagewire.protocols.ckp.storage.packs import BLOB, COMMIT, FILE_MODE, FOLDER_MODE, TREE, Pack

Files = Mapping[str, bytes]

INSTANCES = "instances"
ADOPTED = "adopted.json"
GROUP_BYTES = 64 << 20  # about the most that one commit adds

_RECORDED = "Record "  # how the commits of the instances that we made begin
_RULES = {
    "exclude": "/ledger/\n/logs/\n",
    # Proofs hash the very bytes, so no setting of the user's may convert them.
    "attributes": f"/{INSTANCES}/** -text -filter -ident -working-tree-encoding\n",
}


def git(folder: Path, *arguments: str, input: bytes = b"", check: bool = True) -> bytes:
    """Run git on the repository in `folder`, whatever repository the environment names."""
    if (program := shutil.which("git")) is None:
        raise ConfigError("instances are committed to git, and no `git` is on PATH")
    environment = {name: text for name, text in os.environ.items() if not name.startswith("GIT_")}
    done = subprocess.run(
        [program, "--git-dir=.git", "--work-tree=.", "--literal-pathspecs", *arguments],
        cwd=folder,
        env=environment | {"GIT_DEFAULT_REF_FORMAT": "files"},
        input=input,
        capture_output=True,
        start_new_session=True,  # Ctrl-C is for the kernel, which then lets git finish.
    )
    if check and done.returncode:
        cause = done.stderr.decode(errors="replace").strip()
        raise LedgerError(f"git {arguments[0]} failed in {folder}: {cause}")
    return done.stdout


def head_of(folder: Path) -> str:
    """The newest commit, if there is one. A damaged branch must not pass for a new one."""
    head = git(folder, "rev-parse", "--quiet", "--verify", "HEAD", check=False).decode().strip()
    if not head and not git(folder, "symbolic-ref", "--quiet", "HEAD", check=False):
        raise LedgerError(f"git cannot read the branch of {folder}: see `git fsck` there")
    return head


def files_in(folder: Path) -> dict[str, bytes]:
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def list_tree(folder: Path, *arguments: str) -> Iterator[tuple[bytes, str, bytes]]:
    """The mode, name and object ID of each entry."""
    for line in git(folder, "ls-tree", "-z", *arguments).split(b"\0")[:-1]:
        facts, _, name = line.partition(b"\t")
        mode, _, object_id = facts.split()
        yield mode.lstrip(b"0"), os.fsdecode(name), bytes.fromhex(object_id.decode())


def create(folder: Path) -> None:
    """Make `folder` a repository, unless it is one."""
    if (folder / ".git").is_file():
        raise ConfigError(f"{folder} is a git submodule or worktree: make it a clone of its own")
    if not (folder / ".git/refs").is_dir() or not (folder / ".git/HEAD").is_file():
        git(folder, "init", "--quiet", "--template=", "--object-format=sha1", "-b", "main")
    (folder / ".git/info").mkdir(exist_ok=True)
    for name, rules in _RULES.items():
        with (folder / ".git/info" / name).open("a+b") as file:
            file.seek(0)
            if rules.encode() not in file.read():
                file.write(f"\n{rules}".encode())


class _Tree:
    """A tree's entries, kept in git's order, in which a folder's name ends with a slash."""

    def __init__(self, entries: Iterator[tuple[bytes, str, bytes]]) -> None:
        self._keys: list[bytes] = []
        self._entries: list[bytes] = []
        for mode, name, object_id in entries:
            self.put(mode, name, object_id)

    def put(self, mode: bytes, name: str, object_id: bytes) -> None:
        key = os.fsencode(name) + (b"/" if mode == FOLDER_MODE else b"")
        at = bisect_left(self._keys, key)
        replaced = slice(at, at + (self._keys[at : at + 1] == [key]))
        self._keys[replaced], self._entries[replaced] = [key], [packs.entry(mode, name, object_id)]

    def content(self) -> bytes:
        return b"".join(self._entries)


def _add_folder(pack: Pack, files: Files) -> bytes:
    """Paths sort as git's entries do, so those of one subfolder are neighbours."""
    entries, paths = [], sorted(files, key=os.fsencode)
    for (name, slash), below in groupby(paths, lambda path: path.partition("/")[:2]):
        if slash:
            inner = {path.partition("/")[2]: files[path] for path in below}
            entries.append(packs.entry(FOLDER_MODE, name, _add_folder(pack, inner)))
        else:
            entries.append(packs.entry(FILE_MODE, name, pack.add(BLOB, files[name])))
    return pack.add(TREE, b"".join(entries))


class Repository:
    """Commits instances on the current branch. One thread uses it at a time."""

    _root: _Tree
    _seen: str  # what the ref's file held when we last looked
    _trees_are_stale: bool  # ours may differ from the branch's

    def __init__(self, folder: Path, author: str) -> None:
        self.folder = folder
        self.fresh_packs = self.fresh_bytes = 0  # since the last repack
        self._author = author.translate(dict.fromkeys(b"<>")).encode()
        self._packs = folder / ".git/objects/pack"
        self._packs.mkdir(parents=True, exist_ok=True)
        if git(folder, "rev-parse", "--show-object-format").strip() != b"sha1":
            raise ConfigError(f"{folder} must be a SHA-1 git repository")
        head_of(folder)
        self._find_branch()
        # Before 2.36, git lacks this option, and `--quiet` does the same.
        release = [int(number) for number in re.findall(rb"\d+", git(folder, "version"))]
        self._no_refresh = ["--no-refresh"] if release >= [2, 36] else []
        self._load()

    def commit(self, instances: Mapping[str, Files], seconds: int) -> None:
        """Returns once the commit would survive a power cut."""
        subject = f"{_RECORDED}{len(instances)} instance{'s' * (len(instances) > 1)}"
        self._commit(instances, None, "\n".join([subject, "", *instances]), seconds)

    def adopt(self, records: Mapping[str, Files], listing: bytes | None, seconds: int) -> None:
        self._commit(records, listing, "Adopt the records from before the first start", seconds)

    def recorded(self) -> set[str]:
        """The instances that `commit` has ever been given."""
        options = ("--format=%b", f"--grep=^{_RECORDED}[0-9]")
        log = git(self.folder, "rev-list", *options, self.head, "--") if self.head else b""
        return {name for name in os.fsdecode(log).split("\n") if name.startswith("i-")}

    def _commit(
        self, instances: Mapping[str, Files], listing: bytes | None, message: str, seconds: int
    ) -> None:
        if _text_in(self.folder / ".git/HEAD") != self._on:  # The branch was switched or renamed.
            self._find_branch()
        self._ref.parent.mkdir(parents=True, exist_ok=True)  # `git gc` removes empty ones.
        try:
            os.close(os.open(self._ref_lock, os.O_CREAT | os.O_EXCL, 0o644))
        except FileExistsError:
            raise LedgerError(f"another git command holds {self._ref_lock}") from None
        try:
            # Reload if someone else may have committed. With a packed ref, we cannot tell.
            if self._trees_are_stale or not self._seen or _text_in(self._ref) != self._seen:
                self._load()
            self._trees_are_stale = True
            pack = Pack()
            if listing is not None:
                self._root.put(FILE_MODE, ADOPTED, pack.add(BLOB, listing))
            head = self._build(pack, instances, message, seconds)
            self.fresh_bytes += pack.write(self._packs)
            self.fresh_packs += 1
            packs.write_durably(self._ref_lock, f"{head}\n".encode())
            os.rename(self._ref_lock, self._ref)
        except BaseException:
            self._ref_lock.unlink(missing_ok=True)
            raise
        packs.sync_folder(self._ref.parent)
        self.head = self._seen = head
        self._trees_are_stale = False

    def restore(self, since: str) -> None:
        """After a crash, bring the files of all later commits into the folder."""
        self._ref_lock.unlink(missing_ok=True)
        (self.folder / ".git/index.lock").unlink(missing_ok=True)
        for pack in self._packs.glob("pack-*.pack"):
            if not pack.with_suffix(".idx").exists():
                pack.unlink()
        if self.head and self.head != since:
            self.update_index()
            base = since or git(self.folder, "mktree").decode().strip()
            options = ("-r", "-z", "--name-only", "--diff-filter=AM")
            changed = git(self.folder, "diff-tree", *options, base, self.head, "--", INSTANCES)
            git(self.folder, "update-index", "-q", "--refresh", check=False)  # spares sound files
            git(self.folder, "checkout-index", "--force", "-z", "--stdin", input=changed)

    def update_index(self, *paths: str) -> None:
        """Let `git status` and a person's own commits see ours, and keep what they staged."""
        if self.head:
            git(self.folder, "reset", "--quiet", *self._no_refresh, "HEAD", "--", INSTANCES, *paths)

    def repack(self) -> None:
        """Merge and compress the small packs. Commits may go on meanwhile."""
        self.fresh_packs = self.fresh_bytes = 0
        options = ("--geometric=2", "--window=3", "--threads=1", "--no-write-bitmap-index")
        git(self.folder, "repack", "-d", "-n", "--quiet", *options)

    def _build(self, pack: Pack, instances: Mapping[str, Files], message: str, seconds: int) -> str:
        for name, files in instances.items():
            self._instances.put(FOLDER_MODE, name, _add_folder(pack, files))
        self._root.put(FOLDER_MODE, INSTANCES, pack.add(TREE, self._instances.content()))
        signature = b"%b <> %d +0000" % (self._author, seconds)
        lines = [
            b"tree " + pack.add(TREE, self._root.content()).hex().encode(),
            *([f"parent {self.head}".encode()] if self.head else []),
            b"author " + signature,
            b"committer " + signature,
            f"\n{message}\n".encode(),
        ]
        return pack.add(COMMIT, b"\n".join(lines)).hex()

    def _find_branch(self) -> None:
        on = _text_in(self.folder / ".git/HEAD")
        branch = git(self.folder, "symbolic-ref", "--quiet", "HEAD", check=False).decode().strip()
        if not branch or (self.folder / ".git/reftable").exists():
            raise ConfigError(f"{self.folder} must be on a branch, and keep its refs in files")
        self._on, self._ref = on, self.folder / ".git" / branch
        self._ref_lock = Path(f"{self._ref}.lock")
        self._trees_are_stale = True

    def _load(self) -> None:
        self._seen, self.head = _text_in(self._ref), head_of(self.folder)
        root = list(list_tree(self.folder, self.head)) if self.head else []
        ours = [object_id.hex() for _, name, object_id in root if name == INSTANCES]
        self._root = _Tree(iter(root))
        self._instances = _Tree(list_tree(self.folder, *ours) if ours else iter(()))
        self._trees_are_stale = False


def _text_in(ref: Path) -> str:
    try:
        return os.fsdecode(ref.read_bytes()).strip()
    except FileNotFoundError:  # It is unborn, or `git gc` has packed it.
        return ""
