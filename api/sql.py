"""For apps with `database=`. It needs the `sql` extra."""

from stagewire.runtime.database.tables import metadata

__all__ = ["metadata"]
