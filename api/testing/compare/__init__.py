"""Comparing two runs of the same messages."""
