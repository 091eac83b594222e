"""Logging that a stranger's text cannot forge, that a flood cannot fill, and with no secrets."""

import logging
import traceback

from stagewire.pipeline.secrecy import without_secrets

log = logging.getLogger("stagewire")

_REMINDER = 60.0


def printable(text: str) -> str:
    """The text on one line, with line breaks and terminal codes spelled out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _keep_as_text(record: logging.LogRecord) -> bool:
    text = record.getMessage()
    if (safe := printable(without_secrets(text))) != text:
        record.msg, record.args = safe, ()
    if record.exc_info and (error := record.exc_info[1]) is not None:
        # Formatters use this as it is. Indented, no line of it can pass for a record.
        lines = without_secrets("".join(traceback.format_exception(error))).rstrip("\n").split("\n")
        record.exc_text = "\n".join(f"  | {printable(line)}" for line in lines)
    return True


log.addFilter(_keep_as_text)


class Repeats:
    """Warns of the first of each sort at once, and from then on of how many more there were."""

    def __init__(self) -> None:
        self._unlogged: dict[str, int] = {}
        self._reminded = 0.0

    def warn(self, what: str, detail: str, now: float, count: int = 1) -> None:
        if what not in self._unlogged:
            log.warning("%s (%s); more like it are counted", what, detail)
            self._unlogged[what], self._reminded = -1, now
        self._unlogged[what] += count
        self.remind(now)

    def remind(self, now: float, *, at_once: bool = False) -> None:
        if at_once or now - self._reminded >= _REMINDER:
            self._reminded = now
            for what, count in self._unlogged.items():
                if count:
                    log.warning("%s, %d more times", what, count)
            self._unlogged = dict.fromkeys(self._unlogged, 0)
