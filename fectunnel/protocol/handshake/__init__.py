"""How two ends that share a key come to have a connection."""
