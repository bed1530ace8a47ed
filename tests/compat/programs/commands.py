"""Prints each command's arguments."""

import json

from fectunnel.cli import build_parser


def describe(parser, command):
    positions = 0
    for action in parser._actions:  # argparse has no public way to list them
        if isinstance(action.choices, dict):
            for name, subparser in action.choices.items():
                yield from describe(subparser, f"{command} {name}")
            continue
        positions += not action.option_strings
        for name in action.option_strings or [f"argument {positions}"]:
            facts = {
                "command": command,
                "takes_value": action.nargs != 0,
                "repeats": "Append" in type(action).__name__,
                "required": action.required,
                "choices": action.choices and list(action.choices),
            }
            yield f"{command} {name}", facts


print(json.dumps(dict(describe(build_parser(), "fectunnel"))))
