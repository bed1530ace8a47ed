"""Experiments and measurements built on the tunnel."""
