"""The programs that muforge runs, and their packages on each system.

Set-up reads this file before anything is installed, so it imports the standard library alone.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

COMPILER, C_LIBRARY, EMULATOR = "arm-none-eabi-gcc", "newlib", "qemu-system-arm"
RENODE, ARDUINO_CLI = "renode", "arduino-cli"
NEEDS_WSL = (
    "muforge's emulators do not run on Windows itself. Run this command in WSL (`wsl --install`), "
    "or name a real board with --board. Everything else works here."
)

_INSTALL = {
    "apt-get": "sudo apt-get install",
    "dnf": "sudo dnf install",
    "pacman": "sudo pacman -S --needed",
    "brew": "brew install",
    "winget": "winget install",
}
# In the order of `_INSTALL`. A tool that is not here has a package of its own name.
_PACKAGES = {
    COMPILER: (
        "gcc-arm-none-eabi",
        "arm-none-eabi-gcc-cs arm-none-eabi-gcc-cs-c++",
        "arm-none-eabi-gcc",
        "gcc-arm-embedded",
        "Arm.GnuArmEmbeddedToolchain",
    ),
    C_LIBRARY: (
        "libnewlib-arm-none-eabi",
        "arm-none-eabi-newlib",
        "arm-none-eabi-newlib",
        "gcc-arm-embedded",
        "Arm.GnuArmEmbeddedToolchain",
    ),
    EMULATOR: (EMULATOR, EMULATOR, EMULATOR, "qemu", ""),
    "venv": ("python3-venv", "python3", "python", "python", ""),
    "ps": ("procps", "procps-ng", "procps-ng", "", ""),
    "g++": ("g++", "gcc-c++", "gcc", "gcc", ""),
}


def runs_emulators() -> bool:
    """They are reached through pseudo-terminals and raw pipes, and ended by process groups."""
    return sys.platform != "win32"


def renode_environment(program: str) -> dict[str, str]:
    """Keep .NET from opening a socket, and let conda's Renode run without being activated."""
    prefix = Path(program).resolve().parents[1]
    # Without the profiling of its own code, it also starts in half the time.
    switched_off = ("DOTNET_EnableDiagnostics", "DOTNET_LTTNG", "DOTNET_TieredPGO")
    environment = {**os.environ, **dict.fromkeys(switched_off, "0")}
    if (prefix / "libexec" / "renode-cli").is_dir():
        environment |= {"CONDA_PREFIX": str(prefix), "DOTNET_ROOT": str(prefix / "lib" / "dotnet")}
    return environment


def first_line(*command: str, environment: dict[str, str] | None = None) -> str | None:
    """Return what a program first prints, or None if it is missing or fails."""
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=60, check=True
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.partition("\n")[0].strip() or None


def has_c_library() -> bool:
    """The compiler echoes the bare name of a library that it cannot find."""
    return first_line(COMPILER, "-print-file-name=libc.a") not in (None, "libc.a")


def package_manager() -> str:
    found = next((manager for manager in _INSTALL if shutil.which(manager)), "apt-get")
    return {"darwin": "brew", "win32": "winget"}.get(sys.platform, found)


def packages(tools: Iterable[str]) -> list[str]:
    """Return this system's packages that hold the tools."""
    column = list(_INSTALL).index(package_manager())
    names = (_PACKAGES[tool][column] if tool in _PACKAGES else tool for tool in tools)
    return list(dict.fromkeys(" ".join(names).split()))


def install_command(*tools: str) -> str:
    return " ".join([_INSTALL[package_manager()], *packages(tools)])
