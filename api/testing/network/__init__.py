"""The test network: its clock, its faults, and the brokers that it has in memory."""
