"""What becomes of a message, as plain state machines. Nothing here waits or does I/O."""
