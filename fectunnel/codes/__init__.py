"""Streaming codes: parameters, matrices, and the stream encoder and decoder."""
