"""Measures a real path against a running `recv`, with nothing but the ordinary wire protocol."""
