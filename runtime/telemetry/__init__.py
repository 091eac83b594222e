"""What operators see: health, metrics, the inspector, traces and logs."""
