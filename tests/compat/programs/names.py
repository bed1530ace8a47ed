"""Prints each public name and its members, with the parameters of those that can be called."""

import inspect
import json

import fectunnel


def describe(value):
    if not callable(value):
        return {"kind": "value", "parameters": []}
    kind = "coroutine" if inspect.iscoroutinefunction(value) else "callable"
    parameters = [
        {
            "name": each.name,
            "by_position": each.kind is not each.KEYWORD_ONLY,
            "by_name": each.kind is not each.POSITIONAL_ONLY,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for each in inspect.signature(value).parameters.values()
    ]
    return {"kind": kind, "parameters": parameters}


names = {}
for name in (*fectunnel.__all__, "__version__"):
    value = getattr(fectunnel, name)
    names[name] = describe(value)
    for member in dir(value) if inspect.isclass(value) else ():
        if not member.startswith("_"):
            names[f"{name}.{member}"] = describe(getattr(value, member))
print(json.dumps(names))
