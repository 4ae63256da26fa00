"""What the long-running commands share: retries, tasks and the server for metrics."""
