"""A UDP tunnel that repairs packet loss within a deadline, with no retransmission."""
