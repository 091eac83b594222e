"""Graphs as data: their model, checks, changes and compilation. No I/O."""
