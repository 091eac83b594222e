"""What we write to a NATS server, and what we read, wherever the network cuts it."""

import asyncio
from enum import Enum
from itertools import pairwise

import nats
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewire import Behavior, Runtime
from stagewire.behaviors import NATS, Plain
from stagewire.runtime.transports.nats.connection.parser import MessageParser

BODIES = st.lists(st.sampled_from([b"\r\n", b"MSG a 1 0", b"PING", b"x"]), max_size=4)
MESSAGES = st.tuples(
    st.sampled_from(["a.b", "\xe9\xa0"]),
    st.sampled_from(["", "reply.to"]),
    BODIES.map(b"".join),
    st.sampled_from([{}, {"A": "b: c"}]),
)


def on_the_wire(subject, reply, data, headers):
    block = b"NATS/1.0\r\nA: b: c\r\n\r\n" if headers else b""
    words = ["HMSG" if block else "MSG", subject, "1", reply, len(block) or ""]
    line = " ".join([*(str(word) for word in words if word), str(len(block + data))])
    return line.encode() + b"\r\n" + block + data + b"\r\n"


@settings(derandomize=True, deadline=None)
@given(st.lists(MESSAGES | st.none(), max_size=5), st.sets(st.integers(0, 200)))
def test_messages_and_pings_come_whole_and_in_order(sent, cuts):
    heard = []
    parser = MessageParser({"1": lambda *message: heard.append(message)})
    data = b"".join(on_the_wire(*each) if each else b"PING\r\n" for each in sent)
    ends = [0, *sorted(cuts), len(data) + 200]
    others = b"".join(parser.deliver(data[start:end]) for start, end in pairwise(ends))
    assert heard == [each for each in sent if each]
    assert others == b"PING\r\n" * sent.count(None)


async def test_an_enum_is_sent_as_its_text(nats_server):
    class Zone(str, Enum):  # noqa: UP042
        NORTH = "100% north"

    ping = Behavior("ping", int, wire=Plain(), emit=[NATS("ping")])
    async with await nats.connect(nats_server.url) as bare:
        heard = await bare.subscribe("ping")
        await bare.flush()
        async with Runtime("app", [ping], nats=nats_server.url) as app:
            await app.emit(ping, 1, headers={"Zone": Zone.NORTH, "%s": ""})
        headers = (await heard.next_msg(10)).headers
    assert (headers["Zone"], headers["%s"]) == ("100% north", "")


async def test_ids_that_are_not_text_stay_apart(nats_server):
    job, got = Behavior("job", int, wire=Plain(), emit=[NATS("jobs")]), asyncio.Queue()
    app = Runtime("app", [job], nats=nats_server.url)
    app.on(job)(got.put)
    async with app:
        _, writer = await asyncio.open_connection("127.0.0.1", nats_server.port)
        writer.write(b'CONNECT {"headers": true}\r\n')
        for n, byte in enumerate(b"\xfe\xffz"):
            block = b"NATS/1.0\r\nNats-Msg-Id: %c\r\n\r\n" % byte
            writer.write(b"HPUB jobs %d %d\r\n%b%d\r\n" % (len(block), len(block) + 1, block, n))
        assert [(await got.get()).payload for _ in range(2)] == [0, 1]
        writer.close()
