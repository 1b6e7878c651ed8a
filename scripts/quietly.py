"""Run a command, and show what it printed only if it fails: `quietly.py COMMAND...`."""

import subprocess
import sys


def run_quietly(*command: str) -> int:
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        sys.stderr.buffer.write(done.stdout)
    return done.returncode


if __name__ == "__main__":
    sys.exit(run_quietly(*sys.argv[1:]))
