"""Sockets, timers, names, links and flows, on asyncio."""
