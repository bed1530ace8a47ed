"""What a datagram costs: real daemons on loopback, beside a bare relay and their peers."""
