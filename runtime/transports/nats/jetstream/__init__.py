"""Streams and their consumers."""
