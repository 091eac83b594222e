"""Looking for traffic that breaks a law, and cutting it down to a short story."""
