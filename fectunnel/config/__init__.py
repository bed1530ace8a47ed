"""Settings: their rules, and the flags, variables and files that they come from."""
