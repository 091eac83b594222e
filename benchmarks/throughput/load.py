"""The other end of each run: raw sockets, so that the load costs little and is never the limit."""

import socket
import time
from typing import Any
from urllib.parse import urlsplit

from stagewire import Context, Message
from stagewire.behaviors import Nara
from stagewire.pipeline.schema import Schema
from stagewire.runtime.keys.identity import Identity
from throughput.payloads import SEED

_CHUNK = 2000


def connect(url):
    address = urlsplit(url)
    connection = socket.create_connection((address.hostname, address.port), timeout=120)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


class NatsLoad:
    def __init__(self, url):
        self.socket = connect(url)
        self.socket.sendall(b'CONNECT {"verbose":false}\r\n')
        self.sync()

    def sync(self):
        self.socket.sendall(b"PING\r\n")
        while b"PONG\r\n" not in self.socket.recv(1 << 16):
            pass

    def publish(self, subject, bodies):
        frames = []
        for body in bodies:
            frames.append(b"PUB %b %d\r\n%b\r\n" % (subject.encode(), len(body), body))
            if len(frames) == _CHUNK:
                self.socket.sendall(b"".join(frames) + b"PONG\r\n")
                frames.clear()
        self.socket.sendall(b"".join(frames))
        self.sync()

    def subscribe(self, subject):
        self.socket.sendall(f"SUB {subject} 1\r\n".encode())
        self.sync()

    def arrivals(self):
        """Yields how many messages each read brought."""
        tail = b""
        while data := self.socket.recv(1 << 20):
            text = tail + data
            tail = text[-3:]
            if b"PING\r\n" in data:
                self.socket.sendall(b"PONG\r\n")
            yield text.count(b"MSG ")

    def expect(self, count):
        for arrived in self.arrivals():
            if (count := count - arrived) <= 0:
                return

    def request(self, subject, body, count, in_flight=64):
        """Returns once every request has had its reply."""
        frame = b"PUB %b _INBOX.load %d\r\n%b\r\n" % (subject.encode(), len(body), body)
        self.subscribe("_INBOX.load")
        self.socket.sendall(frame * in_flight)
        unsent, unanswered = count - in_flight, count
        for arrived in self.arrivals():
            self.socket.sendall(frame * min(arrived, unsent))
            unsent, unanswered = max(0, unsent - arrived), unanswered - arrived
            if not unanswered:
                return


def publish_mqtt(url, topic, bodies):
    """Publish at QoS 1, and wait for the broker's acks."""

    def packet(kind, content):
        size, length = len(content), b""
        while size > 127:
            size, digit = divmod(size, 128)
            length += bytes([digit | 128])
        return bytes([kind]) + length + bytes([size]) + content

    def read(size):
        while size:
            size -= len(connection.recv(size))

    with connect(url) as connection:
        connection.sendall(packet(0x10, b"\0\4MQTT\4\2\0\0\0\4load"))
        read(4)
        head = len(topic).to_bytes(2) + topic.encode()
        for at in range(0, len(bodies), _CHUNK):
            chunk = bodies[at : at + _CHUNK]
            frames = (packet(0x32, head + n.to_bytes(2) + body) for n, body in enumerate(chunk, 1))
            connection.sendall(b"".join(frames))
            read(4 * len(chunk))


def signed(bodies):
    """Each body in a signed envelope."""
    wire, sender = Nara(), Identity("sender", SEED)
    context = Context(schema=Schema("event", {1: Any}))
    began = time.time_ns()
    for number, body in enumerate(bodies):
        payload = context.schema.decode(body, 1)
        message = Message(
            kind="event", payload=payload, from_id=sender.id, timestamp_ns=began + number
        )
        message = wire.identify(message, context)
        yield wire.encode(message.replace(signature=sender.sign(wire.signable(message)))).data
