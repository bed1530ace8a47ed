"""Sockets, timers and the daemons, on asyncio."""
