"""What the delivery core needs to know of the user's database."""

from stagewire.pipeline.errors import Unavailable


class DatabaseUnavailable(Unavailable):
    """The database is away, or has undone a transaction for a conflict with another.

    That says nothing of the message, so it is tried again whatever its `on_error`.
    """
