"""What a suspended coroutine of the user's is waiting for."""

from types import FrameType
from typing import Any

from stagewire.runtime.transports.nats.kv.bucket import Bucket

_TURNS = ("asyncio.locks", "asyncio.queues")


def waiting_frames(work: Any) -> list[FrameType]:
    """From its own frame down to the one that waits."""
    frames = []
    while frame := getattr(work, "cr_frame", None) or getattr(work, "gi_frame", None):
        frames.append(frame)
        work = getattr(work, "cr_await", None) or getattr(work, "gi_yieldfrom", None)
    return frames


def could_fail(frames: list[FrameType]) -> bool:
    """Whether the wait stands for I/O. An emit's do not raise, as Stagewire keeps what fails."""
    ours = [frame for frame in frames if _is_in([frame], "stagewire.")]
    if _is_in(ours[:1], Bucket.__module__):
        return True
    return not _is_in(frames, *_TURNS, "asyncio.taskgroups", "stagewire.")


def waits_for_its_turn(frames: list[FrameType]) -> bool:
    return _is_in(frames, *_TURNS) and not _is_in(frames, "stagewire.")


def ends_with_its_connection(frames: list[FrameType]) -> bool:
    """A server rolls back the transaction of a client that has died, and frees its locks."""
    leaves_a_block = any(frame.f_code.co_name == "__aexit__" for frame in frames)
    return leaves_a_block or _is_in(frames, "sqlalchemy.")


def _is_in(frames: list[FrameType], *modules: str) -> bool:
    return any(frame.f_globals.get("__name__", "").startswith(modules) for frame in frames)
