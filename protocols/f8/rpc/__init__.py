"""Requests and replies: the envelope, the contract, and serving it over NATS and HTTP."""
