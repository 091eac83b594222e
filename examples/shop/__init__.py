"""A small shop. See README.md."""
