"""Ed25519 on lists of jobs. Run as a program, it does them for the process that started it.

It imports nothing of ours, so that it starts quickly and stays small.
"""

import marshal
import sys
from typing import TypeAlias

from nacl.bindings import crypto_sign, crypto_sign_open
from nacl.exceptions import CryptoError

# A key and data. A secret key signs the data. A public key checks the signature in front of it.
Job: TypeAlias = tuple[bytes, bytes]

SIGNATURE_SIZE = 64
_SECRET_KEY_SIZE = 64
LENGTH_SIZE = 4


def do(key: bytes, data: bytes) -> bytes | bool:
    if len(key) == _SECRET_KEY_SIZE:
        return crypto_sign(data, key)[:SIGNATURE_SIZE]
    try:
        crypto_sign_open(data, key)
    except (CryptoError, ValueError):
        return False
    return True


def frame(values: list[Job] | list[bytes | bool]) -> bytes:
    data = marshal.dumps(values)
    return len(data).to_bytes(LENGTH_SIZE) + data


def _serve() -> None:
    jobs: list[Job] = []  # The first, empty answer says that we are ready.
    while True:
        sys.stdout.buffer.write(frame([do(key, data) for key, data in jobs]))
        sys.stdout.buffer.flush()
        jobs = marshal.loads(
            sys.stdin.buffer.read(int.from_bytes(sys.stdin.buffer.read(LENGTH_SIZE)))
        )


if __name__ == "__main__":
    _serve()  # It ends with an error, which nobody sees, when its input does.
