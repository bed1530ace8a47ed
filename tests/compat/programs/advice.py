"""Prints the kinds of advice that /status can give."""

import json

from fectunnel.daemons.page.advice import _ADVICE

print(json.dumps(list(_ADVICE)))
