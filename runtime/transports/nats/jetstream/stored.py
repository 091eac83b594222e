"""Reading one message of a stream, with no durable consumer.

The usual request answers in base64, which is a third larger. If that is over `max_payload`, a leaf
node cuts its whole link. So across a leaf, a message that may be so large is fetched as it is.
"""

import asyncio
from base64 import b64decode
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec

from stagewire.behaviors.wires.go_json import parse_time
from stagewire.pipeline.errors import Unavailable
from stagewire.pipeline.message import Packet
from stagewire.runtime.transports.base import STATUS_HEADER
from stagewire.runtime.transports.nats.connection.parser import parse_headers
from stagewire.runtime.transports.nats.connection.transport import ROUND_TRIP, Denied
from stagewire.runtime.transports.nats.jetstream.consumer import ack_fields
from stagewire.runtime.transports.nats.jetstream.errors import NO_MESSAGE, Refused
from stagewire.runtime.transports.nats.jetstream.requests import Requests

ROOM_FOR_NOTES = 1024  # what the server may add to a message that it answers with
_DIRECT_HEADERS = ("Nats-Sequence", "Nats-Subject", "Nats-Time-Stamp", "Nats-Stream")


class Stored(NamedTuple):
    seq: int
    subject: str
    time_ns: int
    headers: dict[str, str]
    data: bytes


async def read_stored(api: Requests, stream: str, request: dict[str, Any]) -> Stored | None:
    """`request` has `last_by_subj`, or `seq` and perhaps `next_by_subj`.

    None means that there is no such message. If there is no such stream, it raises `Refused`.
    """
    if api.is_across_a_leaf:
        with suppress(Denied):  # A narrow login may have only the usual request.
            info = await api.ask(f"STREAM.INFO.{stream}")
            config, fits = info["config"], api.nats.max_payload * 3 // 4 - ROOM_FOR_NOTES
            may_be_large = info["state"]["bytes"] > fits and not 0 < config["max_msg_size"] <= fits
            if may_be_large and (config.get("allow_direct") or config["retention"] != "workqueue"):
                read = _direct if config.get("allow_direct") else _consumed
                found = await read(api, stream, request)
                # A replica may lag, so the leader has the last word where its answer fits.
                if config["num_replicas"] == 1 or (found and len(found.data) > fits):
                    return found
    return await _from_the_leader(api, stream, request)


async def _from_the_leader(api: Requests, stream: str, request: dict[str, Any]) -> Stored | None:
    try:
        found = (await api.ask(f"STREAM.MSG.GET.{stream}", request))["message"]
    except Refused as refusal:
        if refusal.err_code != NO_MESSAGE:
            raise
        return None
    headers, data = (b64decode(found.get(part, "")) for part in ("hdrs", "data"))
    time_ns = parse_time(found["time"])
    return Stored(found["seq"], found["subject"], time_ns, parse_headers(headers), data)


async def _direct(api: Requests, stream: str, request: dict[str, Any]) -> Stored | None:
    subject, data = f"{api.prefix}.DIRECT.GET.{stream}", msgspec.json.encode(request)
    answer = await api.nats.request(subject, data, {}, quiet=True)
    if not _is_a_message(answer, stream):
        return None
    seq, subject, time, _ = map(answer.headers.pop, _DIRECT_HEADERS)
    return Stored(int(seq), subject, parse_time(time), answer.headers, answer.data)


async def _consumed(api: Requests, stream: str, request: dict[str, Any]) -> Stored | None:
    """Through a consumer that lasts for one message."""
    name, only = f"stagewire-{api.nats.new_inbox()[-22:]}", request.get("next_by_subj")
    config = {"name": name, "ack_policy": "none", "mem_storage": True, "num_replicas": 1}
    if "last_by_subj" in request:
        config |= {"deliver_policy": "last", "filter_subject": request["last_by_subj"]}
    else:
        config |= {"deliver_policy": "by_start_sequence", "opt_start_seq": request["seq"]}
        config |= {"filter_subject": only or ""}
    await api.ask(f"CONSUMER.CREATE.{stream}.{name}", {"stream_name": stream, "config": config})
    try:
        answer = await _pull_one(api, f"{stream}.{name}")
    finally:
        with suppress(Denied, Unavailable):  # Left alone, it ends in a few seconds.
            await api.find(f"CONSUMER.DELETE.{stream}.{name}")
    if not _is_a_message(answer, stream):
        return None
    _, seq, _, time_ns = ack_fields(answer.reply_to)
    if not only and request.get("seq", int(seq)) != int(seq):
        return None
    return Stored(int(seq), answer.address, int(time_ns), answer.headers, answer.data)


async def _pull_one(api: Requests, consumer: str) -> Packet:
    """A delivery bears its own subject and not the inbox, so it needs a subscription of its own."""
    nats, came = api.nats, asyncio.Queue[Packet]()

    def on_message(subject: str, reply: str, data: bytes, headers: dict[str, str]) -> None:
        came.put_nowait(Packet(data, subject, headers, reply))

    unsubscribe = nats.listen(inbox := nats.new_inbox(), on_message)
    try:
        nats.publish(f"{api.prefix}.CONSUMER.MSG.NEXT.{consumer}", b'{"no_wait": true}', {}, inbox)
        return await asyncio.wait_for(came.get(), ROUND_TRIP)
    except TimeoutError:
        raise Unavailable(f"the consumer {consumer} did not answer") from None
    finally:
        await unsubscribe()


def _is_a_message(answer: Packet, stream: str) -> bool:
    if (status := answer.headers.get(STATUS_HEADER)) not in (None, "404"):
        raise Unavailable(f"JetStream answers a read from {stream} with the status {status}")
    return status is None
