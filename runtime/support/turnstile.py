"""First come, first through."""

from collections import deque

from stagewire.pipeline.later import Later


class Turnstile(deque[Later[None]]):
    """Take a ticket, wait for it, and `leave` on every path. It is false while nobody has one."""

    def take(self) -> Later[None]:
        ticket: Later[None] = Later(done=not self)
        self.append(ticket)
        return ticket

    def leave(self, ticket: Later[None]) -> None:
        self.remove(ticket)
        if self:
            self[0].resolve(None)
