"""The SQLite ledger: messages, unfinished work, recent outcomes and shared state."""
