"""`fectunnel emulate`: a relay that behaves like a bad link."""
