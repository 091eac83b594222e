"""A message's way in: subscriptions, backlog, receiver, turns, handler, verdict."""
