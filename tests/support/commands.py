"""Commands in processes of their own."""

import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def started(*arguments):
    command = [sys.executable, "-m", "libs_bluesky", *map(str, arguments), "--no-view"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()
