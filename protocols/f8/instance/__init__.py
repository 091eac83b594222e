"""One running service: its lifecycle, buses, state and part of the graph."""
