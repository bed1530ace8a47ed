"""Measures how the tunnel repairs many links, in virtual time."""
