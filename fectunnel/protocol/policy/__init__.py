"""Chooses what repair to send ahead of need. Start with policy.py."""
