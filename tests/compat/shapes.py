"""Compares JSON by its keys and the types of its values."""

# The keys of these objects are data: codes that were used, lengths of bursts, reasons for drops.
_TABLES = ("codes", "bursts", "drops")
_TYPES = {dict: "object", list: "list", str: "text", bool: "switch", int: "number", float: "number"}


def lost_keys(released, ours):
    """Return each path, such as .rows[].code, that is gone from `ours` or has a new type."""
    before, now = set(_shape(released)), set(_shape(ours))
    paths = {path for path, _ in now}
    return sorted(
        path
        for path, kind in before - now
        if path not in paths or (kind is not None and (path, None) not in now)  # null fits any
    )


def _shape(value, path=""):
    yield path, _TYPES.get(type(value))
    if isinstance(value, list):
        for item in value:
            yield from _shape(item, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith(_TABLES):
        for key, item in value.items():
            yield from _shape(item, f"{path}.{key}")
