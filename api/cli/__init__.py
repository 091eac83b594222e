"""The `stagewire` command."""
