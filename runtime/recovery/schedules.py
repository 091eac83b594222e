"""When a repeating job is next due."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import takewhile
from math import inf
from zoneinfo import ZoneInfo

from stagewire.pipeline.clock import Duration, seconds
from stagewire.pipeline.errors import ConfigError

_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
}
_SKEW_NS = 10**9
_CORRECTION_NS = 3 * 3600 * 10**9  # Set back by less, cron repeats no time of day.


class Schedule:
    def __init__(
        self, when: Duration | str, tz: str | tzinfo | None, each_host: bool = False
    ) -> None:
        self.each_host = each_host
        self._cron, self._period_ns = "", 0
        try:
            self._zone = UTC if tz is None else tz if isinstance(tz, tzinfo) else ZoneInfo(tz)
        except (KeyError, ValueError, TypeError, OSError):
            raise ConfigError(f"tz takes a zone such as 'Europe/Oslo', not {tz!r}") from None
        if isinstance(when, str):
            self._cron = _SHORTHANDS.get(when) or " ".join(when.split())
            self.after(0, 0)
        elif tz is not None:
            raise ConfigError("tz goes with a cron line, not with seconds")
        elif type(when) in (int, float, timedelta) and 0.001 <= seconds(when) < inf:
            self._period_ns = min(round(seconds(when) * 1e9), 2**61)
        else:
            raise ConfigError(f"every takes seconds above 0, or a cron line, not {when!r}")
        self.is_cron = bool(self._cron)  # It follows the wall clock, where a period is a wait.
        self._slack_ns = _CORRECTION_NS if self._cron else _SKEW_NS
        self.text = f"{self._cron} {self._zone}" if self._cron else str(self._period_ns)

    def following(self, done_ns: int, now_ns: int) -> int:
        """The tick after the one that has run. However many were missed, it stands for them all."""
        if done_ns - now_ns > self._slack_ns:  # The clock was set back.
            done_ns = now_ns
        return self.after(max(now_ns, done_ns), done_ns)

    def is_too_far(self, due_ns: int, now_ns: int) -> bool:
        """Whether that can be the next tick only by a clock that has since been set back."""
        soon_ns = now_ns + self._slack_ns
        return due_ns > self.after(soon_ns, soon_ns)

    def after(self, now_ns: int, last_ns: int) -> int:
        """The first tick after `now_ns`. A period keeps in step with the tick at `last_ns`."""
        if self._period_ns:
            return now_ns + self._period_ns - (now_ns - last_ns) % self._period_ns
        from cronsim import CronSimError

        try:
            for second in self._cron_seconds(now_ns // 10**9):
                if second * 10**9 > now_ns:
                    return second * 10**9
        except CronSimError as error:
            raise ConfigError(f"{self._cron!r} is no cron line: {error}") from None
        raise ConfigError(f"the cron line {self._cron!r} is never due")

    def _cron_seconds(self, now: int) -> Iterator[int]:
        """The line's times in Unix seconds, from the minute that `now` is in."""
        from cronsim import CronSim

        # cronsim minds a change of clocks only in a line of five fields, so we add the seconds.
        fields = self._cron.split()
        second = fields.pop(0) if len(fields) == 6 else "0"
        in_a_minute = CronSim(f"{second} 0 0 1 1 *", datetime(2000, 12, 31, tzinfo=UTC))
        offsets = [time.second for time in takewhile(lambda t: t.year == 2001, in_a_minute)]
        for minute in CronSim(" ".join(fields), datetime.fromtimestamp(now - 60, self._zone)):
            yield from (int(minute.timestamp()) + offset for offset in offsets)
