"""Code run in a fresh interpreter."""

import subprocess
import sys


def run(code, environment=None):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, env=environment)
