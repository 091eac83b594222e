"""The built-in wire formats."""
