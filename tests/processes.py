"""Run Python in a fresh process, for what cannot be changed once JAX has started."""

import os
import subprocess
import sys
from pathlib import Path


def start(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": Path(__file__).parent.parent}
    return subprocess.Popen(command, env=os.environ | environment, **options)


def finish(process):
    try:
        output, errors = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output
