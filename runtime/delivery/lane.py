"""One behavior's way in: what waits in memory, and which message may begin a try."""

from collections import Counter, deque
from collections.abc import Callable
from enum import Enum, auto

from stagewire.runtime.delivery.job import Job
from stagewire.runtime.delivery.lines import CHECKING, DUE, GONE, Lines
from stagewire.runtime.settings import Limits

WINDOW = 2048  # tries under way
OVERHEAD = 384  # about what Python needs for a job, beside its bytes


class Pause(Enum):
    """Why a lane begins no try."""

    STARTING = auto()  # the lifespans are being entered
    CATCHING_UP = auto()  # the stream has yet to bring what is older than the ledger's work
    READING_HOLDS = auto()  # we have become a route's owner, and must learn which keys are held
    UNPARKING = auto()  # parked messages are on their way back
    SUSPECT = auto()  # a message that may kill its worker runs alone
    ORDERED = auto()  # an operator has paused the kind
    STOPPED = auto()


# These also hold back the turns of tries that are under way.
_HOLDS_TURNS = {Pause.CATCHING_UP, Pause.UNPARKING, Pause.SUSPECT, Pause.ORDERED}


class Lane:
    def __init__(
        self,
        concurrency: int,
        limits: Limits,
        call: Callable[[Job], None],
        wake: Callable[[], None],
    ) -> None:
        """`call` hears of a waiting try's turn, and `wake` that `take` may have something."""
        self.lines = Lines(concurrency, self._called)
        self.queue: deque[Job] = deque()  # new messages
        self.earlier: deque[Job] = deque()  # retries and replays, which go first
        self.pauses: Counter[Pause] = Counter()
        self.trying = 0
        self.ledger_has_more = False  # New messages must not overtake the rest of it.
        self.window = max(WINDOW, concurrency)
        self._call = call
        self._wake = wake
        self._room = limits.backlog_bytes
        self._length = limits.backlog

    @property
    def is_full(self) -> bool:
        return self._room <= 0 or len(self.queue) >= self._length

    @property
    def is_busy(self) -> bool:
        held = self.lines.waiting if Pause.ORDERED in self.pauses else 0
        return bool(self.trying > held or ((self.queue or self.earlier) and not self.pauses))

    def arrive(self, job: Job, if_full: bool) -> bool:
        """Queue a new message. Returns False if it is refused."""
        if (self._room <= 0 or len(self.queue) >= self._length) and not if_full:
            return False
        self._room -= job.size
        self.queue.append(job)
        return True

    def resume(self, job: Job) -> None:
        """Queue a message that first arrived earlier."""
        self._room -= job.size
        self.earlier.append(job)
        self._wake()

    def admit(self, job: Job) -> None:
        """Begin a try at once, as a handler or a caller is waiting for this very message."""
        self._room -= job.size
        job.state = CHECKING
        self.trying += 1

    def take(self) -> Job | None:
        """The next job to begin a try."""
        while not self.pauses:
            if self.earlier:
                job = self.earlier.popleft()
            elif self.queue and self.trying < self.window and not self.ledger_has_more:
                job = self.queue.popleft()
            elif self.lines.paused:  # Now that all those have their places.
                self.lines.paused = False
                self.lines.call_next()
                continue
            else:
                break
            if job.state is not GONE:
                job.state = CHECKING
                self.trying += 1
                return job
        return None

    def finish(self, job: Job) -> None:
        """The job is done with, here."""
        self._room, job.size = self._room + job.size, 0
        if job.state is not GONE:
            self.lines.free_slot(job, GONE)

    def caught_up(self) -> None:
        self.ledger_has_more = False
        self._wake()

    def pause(self, reason: Pause) -> None:
        self.pauses[reason] += 1
        self.lines.paused |= reason in _HOLDS_TURNS

    def go_on(self, reason: Pause) -> None:
        self.pauses -= Counter([reason])
        # Else `take` lets the turns go on, once what is queued has its place.
        if self.pauses and not (self.earlier or _HOLDS_TURNS & self.pauses.keys()):
            self.lines.paused = False
            self.lines.call_next()
        self._wake()

    def _called(self, job: Job) -> None:
        if job.state is DUE:
            job.state = CHECKING
            self.earlier.append(job)
            self._wake()
        else:
            self._call(job)
