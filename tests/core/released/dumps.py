"""Ledgers, git repositories and streams, to text and back. None of it goes through Stagewire."""

import base64
import json
import shutil
import sqlite3
import subprocess
from contextlib import closing

import nats


def dump_folder(folder, to):
    """A ledger.db becomes ledger.sql, and a .git becomes history.fast-export."""
    left_out = shutil.ignore_patterns("ledger.db*", ".git", "run", "*lock")
    shutil.copytree(folder, to, ignore=left_out)
    for path in folder.rglob("ledger.db"):
        with closing(sqlite3.connect(path)) as ledger:
            lines = [
                f"PRAGMA {name} = {ledger.execute(f'PRAGMA {name}').fetchone()[0]};"
                for name in ("application_id", "user_version")
            ]
            text = "\n".join([*lines, *ledger.iterdump(), ""])
        (to / path.relative_to(folder)).with_suffix(".sql").write_text(text)
    if (folder / ".git").exists():
        (to / "history.fast-export").write_bytes(_git(folder, "fast-export", "--all"))
        (to / "history.head").write_bytes(_git(folder, "symbolic-ref", "--short", "HEAD"))


def load_folder(source, to):
    shutil.copytree(source, to)
    for path in list(to.rglob("ledger.sql")):
        with closing(sqlite3.connect(path.with_suffix(".db"))) as ledger:
            ledger.executescript(path.read_text())
        path.unlink()
    if (history := to / "history.fast-export").exists():
        head = to / "history.head"
        _git(to, "init", "--initial-branch", head.read_text().strip())
        _git(to, "fast-import", input=history.read_bytes())
        _git(to, "read-tree", "HEAD")
        history.unlink()
        head.unlink()
    return to


async def dump_streams(url, to):
    """A line for each stream, message and consumer. A bucket is a stream too."""
    lines = []
    async with await nats.connect(url) as client:
        for stream in (await _ask(client, "STREAM.LIST"))["streams"]:
            name = stream["config"]["name"]
            lines.append({"stream": stream["config"]})
            for seq in range(1, stream["state"]["last_seq"] + 1):
                found = await _ask(client, f"STREAM.MSG.GET.{name}", {"seq": seq}, may_fail=True)
                if message := found.get("message"):
                    lines.append(_as_text(message))
            for each in (await _ask(client, f"CONSUMER.LIST.{name}"))["consumers"]:
                if "durable_name" in each["config"]:
                    acked = each["ack_floor"]["stream_seq"]
                    lines.append({"consumer": each["config"], "acked_to": acked})
    to.write_text("".join(json.dumps(line) + "\n" for line in lines))


async def load_streams(source, url):
    """Messages keep their numbers, which are a bucket's revisions, but not their times."""
    async with await nats.connect(url) as client:
        jetstream = client.jetstream()
        for line in map(json.loads, source.read_text().splitlines()):
            if "stream" in line:
                name, held = line["stream"]["name"], []
                await _ask(client, f"STREAM.CREATE.{name}", line["stream"])
            elif "consumer" in line:
                durable = line["consumer"]["durable_name"]
                request = {"stream_name": name, "config": line["consumer"]}
                await _ask(client, f"CONSUMER.CREATE.{name}.{durable}", request)
                for _ in (seq for seq in held if seq <= line["acked_to"]):
                    pull = f"$JS.API.CONSUMER.MSG.NEXT.{name}.{durable}"
                    inbox = await client.subscribe(client.new_inbox())
                    await client.publish(pull, b"1", reply=inbox.subject)
                    await (await inbox.next_msg(10)).ack_sync(10)
            else:
                for _ in range(line["seq"] - max(held, default=0) - 1):
                    await jetstream.publish(line["subject"])
                    await _ask(client, f"STREAM.PURGE.{name}", {"filter": line["subject"]})
                data = line["data"].encode("latin-1")
                ack = await jetstream.publish(
                    line["subject"], data, headers=line["headers"] or None
                )
                assert ack.seq == line["seq"]
                held.append(ack.seq)


def _as_text(message):
    data, block = (base64.b64decode(message.get(part, "")) for part in ("data", "hdrs"))
    pairs = (line.split(": ", 1) for line in block.decode().split("\r\n") if ": " in line)
    headers = {name: value for name, value in pairs if not name.startswith("Nats-Expected-")}
    where = {"seq": message["seq"], "subject": message["subject"]}
    return where | {"headers": headers, "data": data.decode("latin-1")}


async def _ask(client, subject, request=None, may_fail=False):
    reply = await client.request(f"$JS.API.{subject}", json.dumps(request or {}).encode(), 10)
    answer = json.loads(reply.data)
    assert may_fail or "error" not in answer, answer
    return answer


def _git(folder, *arguments, input=None):
    command = ["git", "-C", folder, *arguments]
    return subprocess.run(command, input=input, check=True, capture_output=True).stdout
