"""Whose turn it is, in either direction: order per key, and at most so many at once.

A job with a key stays first in its line until it leaves. One with no key leaves as it starts.

While the first of a line `stalls`, as it does until a retry, those behind it are turned back as
they become ready. Their tries end, so they hold no lock or claim that the first will need.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable

from stagewire.runtime.delivery.job import IN_ARRIVAL_ORDER, Job, Origin, State

# Each use of a member by way of its enum takes as long as a function call.
QUEUED, CHECKING, READY, RUNNING, SHARING, ENDING, RESTING, DUE, SAVING, GONE = State


class Lines:
    def __init__(self, slots: int, call: Callable[[Job], None]) -> None:
        """`call` hears of a job whose wait is over. Its state says what for:

        RUNNING            its turn has come
        RESTING or SAVING  it is turned back, as the first of its line is in that state
        DUE                it is first, so its next try can begin
        """
        self.slots = self.free = slots
        self.sharing = 0
        self.paused = False
        self._call = call
        self._lines: dict[str, deque[Job]] = {IN_ARRIVAL_ORDER: deque()}
        self._followers: dict[str, dict[Job, None]] = {}  # ready, and not first
        self._next_up: deque[Job] = deque()  # ready and first, and waiting for a slot

    @property
    def running(self) -> int:
        return self.slots - self.free + self.sharing

    @property
    def waiting(self) -> int:
        """How many wait for their turn."""
        return len(self._next_up) + sum(map(len, self._followers.values()))

    def join(self, job: Job, by_rank: bool = False) -> None:
        """Go to the end of the line, or with `by_rank` ahead of the later ones that wait."""
        if (key := job.key) is None:
            return
        job.in_line = True
        if (line := self._lines.get(key)) is None:
            self._lines[key] = deque((job,))
        elif not (by_rank and line):
            line.append(job)
        else:
            first = line[0]
            at = bisect_left(line, True, RUNNING <= first.state <= ENDING, key=job.precedes)
            line.insert(at, job)
            if at == 0 and first.state is READY:
                self._next_up.remove(first)
                self._follow(first, key)

    def ready(self, job: Job) -> None:
        """The job asks for its turn. If it is still READY afterwards, it will be called."""
        job.stalls, key = False, job.key
        if key is not None:
            if not job.in_line:
                self.join(job, by_rank=True)
            if (first := (line := self._lines[key])[0]) is not job:
                job.state = READY
                return self._turn_back(job, first) if first.stalls else self._follow(job, key)
        elif job.ahead:
            return self.overbook(job)
        if self.free < 1 or self._next_up or self.paused or (job.needs_quiet and self.sharing):
            job.state = READY
            return self._next_up.append(job)
        self.free -= 1
        job.state = RUNNING
        if key == IN_ARRIVAL_ORDER:
            line.popleft().in_line = False
            if line and line[0].state is READY:
                self._move_up(line[0])
        return None

    def start(self, job: Job) -> None:
        """A job that was called takes its turn. Only now may the next with no key be called."""
        if job.key == IN_ARRIVAL_ORDER and job.in_line:
            self._step_out(job, IN_ARRIVAL_ORDER)

    def overbook(self, job: Job) -> None:
        """Give it a slot beyond the limit, as a job that has one is waiting for it."""
        self.free -= 1
        job.state = RUNNING

    def share_slot(self, job: Job) -> None:
        """Its handler keeps the order by other means, so the next may join it there."""
        if job.state is RUNNING:
            job.state = SHARING
            self.sharing += 1
            self.free += 1
            self.call_next()

    def free_slot(self, job: Job, state: State = ENDING) -> None:
        """Let another job start, unless it has the same key."""
        was, job.state = job.state, state
        if was is RUNNING:
            self.free += 1
        elif was is SHARING:
            self.sharing -= 1
        elif was is READY:
            self._stop_waiting(job)
        if job.in_line and (state is GONE or not job.key):
            self._step_out(job, job.key or IN_ARRIVAL_ORDER)
        if self._next_up:
            self.call_next()

    def leave(self, job: Job) -> None:
        self.free_slot(job, GONE)

    def step_aside(self, job: Job) -> None:
        """Leave the line until it is ready. The first of a stalled line has nothing to fear."""
        if job.in_line and job.state is CHECKING and not job.stalls:
            self._step_out(job, job.key or IN_ARRIVAL_ORDER)

    def stall(self, job: Job, state: State) -> None:
        """The job is RESTING or SAVING from now on, and keeps its place."""
        self.free_slot(job, state)
        job.stalls = True
        if job.key and not job.in_line:
            self.join(job, by_rank=True)
        if job.key and self._lines[job.key][0] is job:
            self._move_up(job)

    def due(self, job: Job) -> None:
        job.state = DUE
        if not (job.key and job.in_line) or self._lines[job.key][0] is job:
            self._call(job)

    def stand_in(self, job: Job) -> Job:
        """A job that takes over its slot and its place, until it is made to `leave`."""
        other = Job(job.origin, job.keeper, job.place, key=job.key or None, state=job.state)
        job.state = ENDING
        if job.key and job.in_line:
            other.in_line = True
            self._lines[job.key].appendleft(other)
        return other

    def call_next(self) -> None:
        next_up = self._next_up
        while next_up and self.free > 0 and not self.paused:
            if next_up[0].needs_quiet and self.sharing:
                return
            self.free -= 1
            (job := next_up.popleft()).state = RUNNING
            self._call(job)

    def _step_out(self, job: Job, key: str) -> None:
        line, job.in_line = self._lines[key], False
        if line[0] is not job:
            return line.remove(job)
        line.popleft()
        if line:
            self._move_up(line[0])
        elif key:
            del self._lines[key]
        return None

    def _move_up(self, first: Job) -> None:
        if first.state is READY:
            self._stop_following(first)
            self._next_up.append(first)
            self.call_next()
        elif first.stalls:
            for follower in self._followers.pop(first.key or "", ()):
                self._turn_back(follower, first)
                self._call(follower)
            if first.state is DUE:
                self._call(first)

    def _turn_back(self, job: Job, first: Job) -> None:
        # A stream's messages are saved one after the other, and a call is not saved at all.
        together = first.state is SAVING and job.keeper not in (Origin.STREAM, Origin.CALLER)
        job.state, job.stalls = SAVING if together else RESTING, True

    def _follow(self, job: Job, key: str) -> None:
        self._followers.setdefault(key, {})[job] = None

    def _stop_following(self, job: Job) -> bool:
        if job.key is None or job not in (followers := self._followers.get(job.key, {})):
            return False
        del followers[job]
        if not followers:
            del self._followers[job.key]
        return True

    def _stop_waiting(self, job: Job) -> None:
        if not self._stop_following(job):
            self._next_up.remove(job)
