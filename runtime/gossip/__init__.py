"""Gossip: nodes that know only some of each other end up with the same messages."""
