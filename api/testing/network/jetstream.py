"""The part of the JetStream API that Stagewire uses, in memory."""

import re
from base64 import b64encode
from functools import partial
from typing import Any, TypeAlias

import msgspec

from stagewire.behaviors.wires.go_json import format_time
from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.nats.connection.transport import header_block
from stagewire.runtime.transports.nats.jetstream.streams import overlap
from stagewire.runtime.transports.nats.partitions.transport import owners_bucket
from stagewire.testing.network.clock import VirtualClock
from stagewire.testing.network.consumers import Consumer
from stagewire.testing.network.links import Cable
from stagewire.testing.network.nats_server import Client, NATSServer, matches
from stagewire.testing.network.streams import Refusal, Stream

_Json: TypeAlias = dict[str, Any]

_API = re.compile(r"\$JS\.(?:[^.]+\.)?API\.")  # All domains are one here.
_CALL = re.compile(r"((?:STREAM|CONSUMER)\.(?:MSG\.)?[A-Z]+)\.?([^.]*)\.?([^.]*)")


class JetStream:
    def __init__(self, server: NATSServer, clock: VirtualClock) -> None:
        self._server, self._clock = server, clock
        self._streams: dict[str, Stream] = {}
        self._consumers: dict[tuple[str, str], Consumer] = {}
        server.services.append(self)

    @property
    def busy(self) -> bool:
        return any(consumer.busy for consumer in self._consumers.values())

    def take_back_from(self, cable: Cable) -> None:
        """Bring again now what a client had in hand, and not after its `ack_wait`."""
        for consumer in list(self._consumers.values()):
            consumer.take_back_from(cable)

    def push(self) -> None:
        """A push consumer may have a subscriber now."""
        for consumer in list(self._consumers.values()):
            if consumer.config.get("deliver_subject"):
                consumer.hand_out()

    def take(self, packet: Packet, sender: Client | None) -> bool:
        subject = _API.sub("", packet.address, 1)
        try:
            if subject.startswith("$JS.ACK."):
                return self._acknowledge(packet, *subject.split(".")[2:6])
            if subject != packet.address and (call := _CALL.match(subject)):
                if call[1] == "CONSUMER.MSG.NEXT":
                    return self._pull(packet, call[2], call[3])
                request = msgspec.json.decode(packet.data or b"{}")
                answer = self._call(call[1], call[2], call[3], request)
                if sender and (consumer := self._consumers.get((call[2], call[3]))):
                    consumer.readers.add(sender.cable)
            elif stream := self._holder(subject):
                answer = stream.take(Packet(packet.data, subject, packet.headers))
                self._let_go(stream, answer["seq"], only="interest")
            else:
                return False
        except Refusal as refusal:
            fields = ("code", "err_code", "description")
            answer = {"error": dict(zip(fields, refusal.args, strict=True))}
        self._server.answer(packet, msgspec.json.encode(answer))
        return True

    def _holder(self, subject: str) -> Stream | None:
        streams = self._streams.values()
        return next((s for s in streams if any(matches(x, subject) for x in s.subjects)), None)

    def _acknowledge(self, packet: Packet, stream: str, name: str, _: str, seq: str) -> bool:
        if (consumer := self._consumers.get((stream, name))) is not None:
            consumer.acknowledge(int(seq), packet.data)
            self._server.answer(packet)
        return consumer is not None

    def _pull(self, packet: Packet, stream: str, name: str) -> bool:
        if (consumer := self._consumers.get((stream, name))) is not None:
            consumer.has_owners = f"KV_{owners_bucket(stream)}" in self._streams
            consumer.pull(packet)
        return consumer is not None

    def _call(self, operation: str, name: str, durable: str, request: _Json) -> _Json:
        if operation == "STREAM.NAMES":
            return {"streams": self._overlapping([request["subject"]])}
        if operation == "STREAM.CREATE" and name not in self._streams:
            self._create(request)
        if (stream := self._streams.get(name)) is None:
            raise Refusal(404, 10059, "stream not found")
        match operation:
            case "STREAM.UPDATE":
                self._refuse_overlap(request)
                stream.config |= request
            case "STREAM.DELETE":
                del self._streams[name]
                self._consumers = {k: c for k, c in self._consumers.items() if k[0] != name}
            case "STREAM.PURGE":
                return _purge(stream, request)
            case "STREAM.MSG.GET":
                return _get(stream, request)
            case "STREAM.MSG.DELETE" if not stream.delete(request["seq"]):
                raise Refusal(400, 10043, f"sequence {request['seq']} not found")
            case "CONSUMER.CREATE":
                return self._put_consumer(stream, request["config"]).info()
            case "CONSUMER.DELETE" if (name, durable) in self._consumers:
                del self._consumers[name, durable]
            case "CONSUMER.INFO" if (name, durable) in self._consumers:
                return self._consumers[name, durable].info()
            case "CONSUMER.INFO":
                raise Refusal(404, 10014, "consumer not found")
        return _info(stream, request)

    def _overlapping(self, subjects: list[str]) -> list[str]:
        return sorted(
            name
            for name, stream in self._streams.items()
            if any(overlap(held, subject) for held in stream.subjects for subject in subjects)
        )

    def _refuse_overlap(self, config: _Json) -> None:
        if set(self._overlapping(config.get("subjects") or [])) - {config["name"]}:
            raise Refusal(400, 10065, "subjects overlap with an existing stream")

    def _create(self, config: _Json) -> None:
        self._refuse_overlap(config)
        new = self._streams[config["name"]] = Stream(config, self._clock)
        for other in self._streams.values():
            _feed(new, other)
            _feed(other, new)

    def _put_consumer(self, stream: Stream, config: _Json) -> Consumer:
        if (key := (stream.name, config["durable_name"])) not in self._consumers:
            self._consumers[key] = Consumer(stream, config, self._server, self._clock)
            self._consumers[key].on_acked = partial(self._let_go, stream)
        self._consumers[key].config = config
        return self._consumers[key]

    def _let_go(self, stream: Stream, seq: int, only: str = "") -> None:
        """A work queue, and a stream that keeps by interest, delete what no consumer needs."""
        if stream.config["retention"] in ([only] if only else ["interest", "workqueue"]):
            consumers = [each for each in self._consumers.values() if each.stream is stream]
            if not any(each.needs(seq) for each in consumers):
                stream.delete(seq)


def _feed(copy: Stream, origin: Stream) -> None:
    """If `copy` is a mirror of `origin`, or has it as a source, give it its messages."""

    def offer(pattern: str, seq: int, packet: Packet) -> None:
        if matches(pattern, packet.address):
            copy.store(packet)

    for source in copy.config.get("sources") or [copy.config.get("mirror") or {}]:
        if source.get("name") == origin.name and copy is not origin:
            origin.on_stored.append(partial(offer, source.get("filter_subject") or ">"))
            for seq, stored in origin.messages.items():
                origin.on_stored[-1](seq, stored.packet)


def _info(stream: Stream, request: _Json) -> _Json:
    state: _Json = {"messages": len(stream.messages), "bytes": stream.size, "last_seq": stream.last}
    if pattern := request.get("subjects_filter"):
        state["subjects"] = stream.counts(pattern)
    return {"config": stream.config, "created": format_time(stream.created_ns), "state": state}


def _get(stream: Stream, request: _Json) -> _Json:
    seq = request.get("seq", 0)
    if subject := request.get("last_by_subj"):
        is_pattern = "*" in subject or subject.endswith(">")
        seq = max(stream.on(subject), default=0) if is_pattern else stream.last_of(subject)
    elif pattern := request.get("next_by_subj"):
        seq = next((each for each in stream.on(pattern) if each >= seq), 0)
    if seq not in stream.messages:
        raise Refusal(404, 10037, "no message found")
    packet, time_ns = stream.messages[seq]
    message = {"subject": packet.address, "seq": seq, "time": format_time(time_ns)}
    parts = {"data": packet.data, "hdrs": header_block(packet.headers) if packet.headers else b""}
    return {"message": message | {name: b64encode(part).decode() for name, part in parts.items()}}


def _purge(stream: Stream, request: _Json) -> _Json:
    before = request.get("seq") or stream.last + 1
    doomed = [seq for seq in stream.on(request.get("filter") or ">") if seq < before]
    doomed = doomed[: max(0, len(doomed) - request.get("keep", 0))]
    return {"purged": sum(map(stream.delete, doomed))}
