"""A message's way out: the emitter, the outbox, atomic handlers and dead letters."""
