"""All that happens in a life, in one order. It is the only thing that the model sees."""

import json
import time
from collections import defaultdict


class Diary:
    def __init__(self, now):
        self.now = now
        self.on_write = lambda entry: None
        self._entries = []
        self._by_event = defaultdict(list)

    def write(self, event, **facts):
        self._add({"event": event, "at": self.now(), **facts})

    def read(self):
        return self._entries

    def of(self, event, number=None):
        """The entries of one event, and with `number` of one order."""
        return [entry for entry in self._by_event[event] if number in (None, entry["number"])]

    def count(self, event, number):
        return sum(e["event"] == event and e["number"] == number for e in self.read())

    def __str__(self):
        lines = []
        for entry in self.read():
            facts = " ".join(f"{k}={v}" for k, v in entry.items() if k not in ("event", "at"))
            lines.append(f"{entry['at'] - self.read()[0]['at']:9.3f}  {entry['event']} {facts}")
        return "\n".join(lines)

    def _add(self, entry):
        self._entries.append(entry)
        self._by_event[entry["event"]].append(entry)
        self.on_write(entry)


class SharedDiary(Diary):
    """For several processes. An entry is one write, so a kill cannot tear it."""

    def __init__(self, path):
        super().__init__(time.monotonic)
        self._path = path
        path.touch()

    def read(self):
        return [json.loads(line) for line in self._path.read_text().split("\n")[:-1]]

    def _add(self, entry):
        with self._path.open("a") as file:
            file.write(json.dumps(entry) + "\n")
