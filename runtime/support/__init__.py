"""Files, tasks, threads and logs. Nothing here knows of messages."""
