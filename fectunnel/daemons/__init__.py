"""`send` and `recv` as processes: their flows, signals, logs and metrics."""
