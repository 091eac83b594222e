"""A message's way in: subscriptions, each behavior's pump, its handlers, and each try's end."""
