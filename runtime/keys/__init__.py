"""This node's key, the peers it trusts, and signing and verifying."""
