"""Making up valid payloads."""
