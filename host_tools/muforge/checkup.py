"""What this machine has of the tools and packages that muforge uses, and how to get the rest."""

import shutil
import subprocess
import sys
from dataclasses import dataclass

from muforge.errors import InputError
from muforge.versions import installed_version

_COMPILER, _EMULATOR = "arm-none-eabi-gcc", "qemu-system-arm"
_INSTALL = {
    "apt-get": {
        _COMPILER: "sudo apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi",
        _EMULATOR: "sudo apt-get install qemu-system-arm",
    },
    "dnf": {
        _COMPILER: "sudo dnf install arm-none-eabi-gcc-cs arm-none-eabi-newlib",
        _EMULATOR: "sudo dnf install qemu-system-arm",
    },
    "pacman": {
        _COMPILER: "sudo pacman -S arm-none-eabi-gcc arm-none-eabi-newlib",
        _EMULATOR: "sudo pacman -S qemu-system-arm",
    },
    "brew": {_COMPILER: "brew install --cask gcc-arm-embedded", _EMULATOR: "brew install qemu"},
}
_PACKAGES = {
    "torch": "training",
    "mne": "reading recordings",
    "onnxruntime": "the float reference",
    "ai-edge-litert": "the integer reference",
    "pyocd": "flashing boards",
}
_EXTRAS = {
    "tensorflow": (("tensorflow-cpu", "tensorflow"), "exporting .keras files"),
    "moabb": (("moabb",), "moabb:NAME data sets"),
    "dask": (("distributed",), "studies on a cluster"),
    "lsl": (("pylsl",), "Lab Streaming Layer"),
}


@dataclass(frozen=True)
class Check:
    """One thing that muforge uses. `version` is None when it is missing."""

    name: str
    needed_for: str
    version: str | None
    cure: str
    optional: bool = False


def doctor() -> list[Check]:
    """Look for every tool, package and extra."""
    checks = [_check_compiler(), _check_emulator()]
    for package, use in _PACKAGES.items():
        checks.append(Check(package, use, installed_version(package), f"pip install {package}"))
    for extra, (packages, use) in _EXTRAS.items():
        version = next(filter(None, map(installed_version, packages)), None)
        checks.append(Check(extra, use, version, f"pip install 'muforge[{extra}]'", optional=True))
    return checks


def require_tools(*, emulator: bool) -> None:
    """Refuse at once, not after minutes of training, if firmware could not be built and run."""
    for check in [_check_compiler(), *([_check_emulator()] if emulator else [])]:
        if check.version is None:
            raise InputError(f"Missing {check.name}, for {check.needed_for}. Run: {check.cure}")


def _check_compiler() -> Check:
    name, version = _COMPILER, _first_line(_COMPILER, "-dumpversion")
    # The compiler echoes the bare name of a library that it cannot find.
    if version and _first_line(_COMPILER, "-print-file-name=libc.a") == "libc.a":
        name, version = f"the C library of {_COMPILER}", None
    return Check(name, "building firmware", version, _install_command(_COMPILER))


def _check_emulator() -> Check:
    line = _first_line(_EMULATOR, "--version")
    version = line and line.removeprefix("QEMU emulator version ").split()[0]
    return Check(_EMULATOR, "the emulated boards", version, _install_command(_EMULATOR))


def _install_command(tool: str) -> str:
    found = next((manager for manager in _INSTALL if shutil.which(manager)), "apt-get")
    return _INSTALL["brew" if sys.platform == "darwin" else found][tool]


def _first_line(*command: str) -> str | None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.partition("\n")[0].strip() or None
