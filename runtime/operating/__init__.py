"""What an operator does to an app: look at it, pause it, rewind it, and mend its dead letters."""
