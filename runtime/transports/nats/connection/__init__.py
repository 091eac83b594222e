"""The connection to a NATS server, and core NATS on it."""
