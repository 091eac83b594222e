"""Where an error was raised: the line of the user's code, and a traceback to stand for many."""

import sysconfig
from functools import lru_cache
from traceback import FrameSummary, StackSummary, walk_tb
from typing import NamedTuple

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MOST_CAUSES = 5
_MOST_FRAMES = 40


class _Frame(NamedTuple):
    module: str
    file: str
    line: int
    function: str

    @property
    def package(self) -> str:
        return self.module.partition(".")[0]


def site_and_traceback(error: object) -> tuple[str, str]:
    """Both are empty if only Stagewire's code is on the way. Neither has any error's text."""
    chain: list[tuple[str, tuple[_Frame, ...]]] = []
    while isinstance(error, BaseException) and len(chain) < _MOST_CAUSES:
        frames = [
            _Frame(module, frame.f_code.co_filename, line, frame.f_code.co_name)
            for frame, line in walk_tb(error.__traceback__)
            if not (module := str(frame.f_globals.get("__name__"))).startswith("stagewire.")
        ]
        chain.append((type(error).__name__, tuple(frames[-_MOST_FRAMES:])))
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return _described(tuple(each for each in chain if each[1]))


@lru_cache(256)
def _described(chain: tuple[tuple[str, tuple[_Frame, ...]], ...]) -> tuple[str, str]:
    if not chain:
        return "", ""
    frames = chain[0][1]
    # An app that is installed lies among the libraries. Its handler is the first that we called.
    own = [f for f in frames if f.package == frames[0].package or not _is_library(f.file)]
    parts = [
        "".join(StackSummary.from_list([FrameSummary(*frame[1:]) for frame in stack]).format())
        + name
        for name, stack in reversed(chain)
    ]
    text = "Traceback (most recent call last):\n" + "\n\nwhich led to:\n".join(parts)
    site = f"{own[-1].module.replace('.', '/')}.py:{own[-1].line}"
    return site, text.encode(errors="backslashreplace").decode()


def _is_library(file: str) -> bool:
    return file.startswith((*_LIBRARIES, "<"))
