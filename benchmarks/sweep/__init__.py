"""Draws whole situations at random, and holds the tunnel to its laws in each."""
