"""The tokens that our own listeners ask for."""

import secrets
from pathlib import Path

from stagewire.runtime.support.files import read_text, write_private


def own_token(path: Path | None) -> str:
    """The token in a file of mode 0600, which is made on first use. With no path, a fresh one."""
    fresh = secrets.token_hex(24)
    if path is None:
        return fresh
    if not (path.exists() and read_text(path).strip()):
        write_private(path, fresh.encode(), replace=path.exists())
    return read_text(path).strip()
