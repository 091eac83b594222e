"""The ways that packets travel. Each imports its client library only when it is used."""
