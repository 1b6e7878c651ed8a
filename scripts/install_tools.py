"""Install the system tools that are missing, or print the command that does.

With --tests, also the compilers and the build tool that the tests use.
"""

import os
import runpy
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from shutil import which
from types import SimpleNamespace

from quietly import run_quietly

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("muforge needs Python 3.11 or newer. Name one, as in: make PYTHON=python3.12")

_TABLE = Path(__file__).parents[1] / "host_tools" / "muforge" / "system_tools.py"
tools = SimpleNamespace(**runpy.run_path(str(_TABLE)))


def missing_tools() -> list[str]:
    programs = [tools.COMPILER, tools.EMULATOR]
    programs += ["ps", "gcc", "g++", "clang", "cmake"] * ("--tests" in sys.argv)
    missing = [program for program in programs if not which(program)]
    missing += [tools.C_LIBRARY] * (not tools.has_c_library())
    return missing + ["venv"] * (not find_spec("ensurepip"))


def install_with_apt(packages: list[str]) -> bool:
    as_root = [] if os.geteuid() == 0 else ["sudo", *([] if sys.stdin.isatty() else ["-n"])]
    if as_root and (not which("sudo") or subprocess.run([*as_root, "true"]).returncode):
        return False
    print("Installing with apt-get:", *packages, flush=True)
    apt = [*as_root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    run_quietly(*apt, "update")
    return run_quietly(*apt, "install", "-y", "--no-install-recommends", *packages) == 0


def main() -> int:
    missing = missing_tools()
    if not missing or (which("apt-get") and install_with_apt(tools.packages(missing))):
        return 0
    cure = f"Run this, then make again:\n\n    {tools.install_command(*missing)}\n"
    print(f"Missing: {', '.join(missing)}. {cure}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
