"""What operators see of the router: admin subjects, alerts, dead letters and metrics."""
