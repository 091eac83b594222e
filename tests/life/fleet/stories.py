"""What is drawn for a fleet: how its apps are set up, and what happens to them."""

from dataclasses import dataclass, fields, replace
from random import Random


@dataclass(frozen=True)
class Setup:
    """Each default is the plainest value, which a failing story is shrunk towards."""

    transport: str = "jetstream"
    hosts: int = 1
    disks: str = "own"  # or "shared", as workers have, or "none"
    shop_has_disk: bool = True
    second_app: bool = False
    signed: bool = False
    stored_on_emit: bool = False
    stored: bool = False
    keyed: bool = False
    concurrency: int | None = None
    strategy: str = "default"  # or "retry", "queue", "passable", "log"
    own_policy: bool = False  # The strategy and the concurrency are given to `app.on`.
    atomic: bool = False
    batch: int | None = None
    handlers: tuple = ("bill",)
    stages: tuple = ()
    emit_stages: tuple = ()
    old_version: str = ""  # The shop sends version 1, for a "handler" of its own or an "upcast".
    content_key: bool = False
    small_limits: bool = False
    route: tuple = ()  # more options of `JetStream`, as pairs
    hurried: bool = True  # What a killed host had in hand comes again at once.


@dataclass(frozen=True)
class Script:
    """What becomes of one order."""

    key: str = "a"
    fails: int = 0
    emit_fails: int = 0  # at a stage of the shop
    receipts: int = 0
    takes: float = 0
    delay: float = 0


@dataclass(frozen=True)
class Story:
    setup: Setup
    steps: tuple  # each is the name of a method of `Fleet`, and its arguments

    def __str__(self):
        steps = (f"  {name} {' '.join(map(_brief, rest))}" for name, *rest in self.steps)
        return "\n".join([_brief(self.setup), *steps])


_ROUTE_OPTIONS = {
    "stream": "ORDERS",
    "durable": "view",
    "queue": "clerks",
    "ack_wait": 2,
    "max_deliver": 4,
    "stream_config": (("retention", "interest"),),
    "stream_defaults": (("duplicate_window", 10**9),),
    "start": "new",
    "domain": "hub",
    "partitions": 2,
}


def draw(seed):
    random = Random(seed)
    setup = _setup(random)
    steps = [("emit", *_scripts(random))]
    steps += [_step(random, setup) for _ in range(random.randint(1, 9))]
    return Story(setup, tuple(steps))


def is_valid(setup):
    route, streamed = dict(setup.route), setup.transport == "jetstream"
    if "partitions" in route and (not setup.keyed or route.keys() & {"queue", "max_deliver"}):
        return False
    if not streamed and (route or setup.small_limits):
        return False
    if not streamed and setup.hosts > 1 and setup.disks != "shared":
        return False  # Each would get its own copy.
    if setup.atomic and (setup.batch or not (setup.stored or streamed)):
        return False
    return setup.signed or not setup.old_version


def simpler(story):
    """Stories that are one change shorter or plainer."""
    steps = story.steps
    for at in reversed(range(len(steps))):
        yield replace(story, steps=steps[:at] + steps[at + 1 :])
    for setup in _plainer(story.setup):
        if is_valid(setup):
            yield replace(story, setup=setup)
    for at, (name, *scripts) in enumerate(steps):
        for n in range(len(scripts) if name == "emit" else 0):
            for one in [[], *([plain] for plain in _plainer(scripts[n]))]:
                step = (name, *scripts[:n], *one, *scripts[n + 1 :])
                yield replace(story, steps=(*steps[:at], step, *steps[at + 1 :]))


def _setup(random):
    def one_of(*values):
        return random.choice(values)

    def some_of(*values):
        return tuple(random.sample(values, random.randint(0, len(values))))

    while True:
        transport = one_of("jetstream", "jetstream", "jetstream", "nats", "mqtt")
        odds = 0.15 * (transport == "jetstream")
        setup = Setup(
            transport=transport,
            hosts=one_of(1, 2, 2, 3),
            disks=one_of("own", "shared", "none"),
            shop_has_disk=one_of(True, True, False),
            second_app=one_of(False, False, True),
            signed=one_of(False, True),
            stored_on_emit=one_of(False, True),
            stored=one_of(False, True),
            keyed=one_of(False, True, True),
            concurrency=one_of(None, 1, 4),
            strategy=one_of("default", "retry", "retry", "queue", "passable", "log"),
            own_policy=one_of(False, False, True),
            atomic=one_of(False, True),
            batch=one_of(None, None, 3),
            handlers=(*some_of("save", "mail"), "bill"),
            stages=some_of("decrypt", "tenant", "look"),
            emit_stages=some_of("redact", "enrich"),
            old_version=one_of("", "", "handler", "upcast"),
            content_key=one_of(False, False, True),
            small_limits=random.random() < 2 * odds,
            route=tuple(pair for pair in _ROUTE_OPTIONS.items() if random.random() < odds),
            hurried=one_of(False, True),
        )
        if is_valid(setup):
            return setup


def _scripts(random):
    return [
        Script(
            key=random.choice("aab"),
            fails=random.choice([0, 0, 1, 2, 6]),
            emit_fails=random.choice([0, 0, 0, 1]),
            receipts=random.choice([0, 1, 1, 3]),
            takes=random.choice([0] * 30 + [0.02] * 30 + [1] * 8 + [14, 75]),
            delay=random.choice([0] * 7 + [2]),
        )
        for _ in range(random.randint(1, 5))
    ]


def _step(random, setup):
    host = random.choice(["shop", *range(setup.hosts), *range(setup.hosts)])
    return random.choice(
        [
            *[("emit", *_scripts(random))] * 4,
            *[("wait", random.choice([0, 0.01, 0.3, 1, 3, 12]))] * 4,
            ("crash", host),
            ("crash_at", random.randrange(setup.hosts), random.choice(["receipt", "done"])),
            ("stop", host),
            ("start", host),
            ("deploy", host, random.randrange(100)),
            ("cut", host),
            ("heal",),
            ("faults",),
            ("replay",),
            ("call",),
        ]
    )


def _plainer(record):
    for field in fields(record):
        if (value := getattr(record, field.name)) != field.default:
            yield replace(record, **{field.name: field.default})
            for at in range(len(value) - len(field.default) if isinstance(value, tuple) else 0):
                yield replace(record, **{field.name: value[:at] + value[at + 1 :]})


def _brief(value):
    if not isinstance(value, Setup | Script):
        return str(value)
    values = {field.name: (getattr(value, field.name), field.default) for field in fields(value)}
    changed = (f"{name}={own!r}" for name, (own, default) in values.items() if own != default)
    return f"{type(value).__name__}({', '.join(changed)})"
