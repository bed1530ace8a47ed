"""The commands' event loop: uvloop, which is quicker, unless this platform has no wheel of it."""

__all__ = ["run_loop"]

try:
    from uvloop import run as run_loop
except ModuleNotFoundError:
    from asyncio import run as run_loop  # type: ignore[assignment]
