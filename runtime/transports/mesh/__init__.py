"""The mesh: signed HTTP from peer to peer."""
