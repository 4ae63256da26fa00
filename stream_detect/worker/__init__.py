"""The Faust app, its agents, the watermark, the outbox and the metrics."""
