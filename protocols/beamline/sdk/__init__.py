"""Helpers for the programs around the router: gateways, extensions and workers."""
