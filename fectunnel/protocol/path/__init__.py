"""One way between the two ends, and what is known of it."""
