"""What both directions share: bindings, outcomes, records and a run's end."""
