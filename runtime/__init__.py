"""What runs behaviors: dispatch, transports and the ledger."""
