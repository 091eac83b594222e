"""What is drawn: the shape of an app, and the orders that it is sent.

A feature is a field of `Shape`, a line in `shapes`, and its use in members.py.
"""

from dataclasses import dataclass

from hypothesis import strategies as st

MOST_ORDERS = 30
MOST_EMITS = 3
TICK = 25  # seconds


@dataclass(frozen=True)
class Shape:
    transport: str = "jetstream"  # or "nats", "mqtt"
    signed: bool = True
    stored_on_emit: bool = False
    stored: bool = False  # on receive
    keyed: bool = False
    concurrency: int = 1
    atomic: bool = False
    strategy: str = "retry"  # or "queue", "log"
    backoff: float = 0.2
    rate_limited: bool = False
    plain_handler: bool = False
    data_dir: bool = True
    trusted: bool = True  # from the start
    lifespan: bool = False
    routed: bool = False  # The office is put together from routers.
    named: bool = False  # Another handler runs first.
    batch: int | None = None
    ticks: bool = False
    many: bool = False  # The shop uses emit_many.
    blocking: bool = False  # The shop emits from a thread.

    @property
    def attempts(self):
        return 3 if self.strategy == "retry" else 1

    @property
    def has_ids(self):
        return self.signed or self.transport != "mqtt"


@dataclass(frozen=True)
class Script:
    """What the handler does with one order."""

    key: str = "a"
    fails: int = 0  # so many tries fail, after their emits
    bad_emit: bool = False  # an atomic handler fails by an invalid emit, and not by raising
    emits: int = 0
    takes: float = 0
    delay: float = 0  # at the shop
    late_emits: bool = False  # The handler's emits are delayed.


@st.composite
def shapes(draw, backoffs):
    def one_of(*values):
        return draw(st.sampled_from(values))

    transport = one_of("jetstream", "jetstream", "nats", "mqtt")
    stored = draw(st.booleans())
    atomic = stored and draw(st.booleans())
    return Shape(
        transport=transport,
        signed=one_of(True, True, False),
        stored_on_emit=draw(st.booleans()),
        stored=stored,
        keyed=one_of(True, True, False),
        concurrency=one_of(1, 4),
        atomic=atomic,
        strategy=one_of("retry", "retry", "queue", "log"),
        backoff=one_of(*backoffs),
        # Where nothing would bring it again, a rate limit drops on purpose.
        rate_limited=transport == "jetstream" and one_of(False, False, True),
        plain_handler=one_of(False, False, True),
        data_dir=one_of(True, True, False),
        trusted=draw(st.booleans()),
        lifespan=draw(st.booleans()),
        routed=draw(st.booleans()),
        named=draw(st.booleans()),
        batch=None if atomic else one_of(None, 3),
        ticks=draw(st.booleans()),
        many=draw(st.booleans()),
        blocking=one_of(False, False, True),
    )


scripts = st.builds(
    Script,
    key=st.sampled_from("aab"),
    fails=st.sampled_from([0, 0, 1, 2, 4]),
    bad_emit=st.booleans(),
    emits=st.integers(0, MOST_EMITS),
    takes=st.sampled_from([0, 0.02]),
    delay=st.sampled_from([0, 0, 0, 0, 2, 20]),
    late_emits=st.sampled_from([False, False, True]),
)
