"""Real daemons under loss, reordering, duplication, restarts and flow churn. Needs Linux."""
