"""The user's own database as a keeper: an outbox, timers, and notes of what is handled."""
