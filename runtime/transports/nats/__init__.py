"""Core NATS, JetStream and key-value buckets."""
