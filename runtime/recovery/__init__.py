"""Work that is due: retries, parked messages, and what a stop or a crash left."""
