"""A nats-server that Stagewire starts itself."""
