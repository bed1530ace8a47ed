"""The asyncio datagram transport."""
