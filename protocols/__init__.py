"""Public protocols, each a configuration of the one engine."""
