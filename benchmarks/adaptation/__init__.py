"""Measures the adaptive policy against its targets, in virtual time."""
