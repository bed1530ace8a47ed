"""Python runs this at start, in each process that a test starts."""

import os

from shared_clock import VARIABLE, follow

if folder := os.environ.get(VARIABLE):
    follow(folder)
