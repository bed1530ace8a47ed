"""The tunnel protocol, with no I/O and no clock: callers pass packets and `now`."""
