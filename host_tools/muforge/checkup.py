"""What this machine has of the tools and packages that muforge uses, and how to get the rest."""

import shutil
from dataclasses import dataclass

from muforge.errors import InputError
from muforge.system_tools import (
    ARDUINO_CLI,
    C_LIBRARY,
    COMPILER,
    EMULATOR,
    NEEDS_WSL,
    RENODE,
    first_line,
    has_c_library,
    install_command,
    renode_environment,
    runs_emulators,
)
from muforge.versions import installed_version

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
_IN_WSL = "wsl --install, and use muforge there"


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
    checks = [_check_compiler(), _check_emulator(), _check_renode(), _check_arduino_cli()]
    for package, use in _PACKAGES.items():
        checks.append(Check(package, use, installed_version(package), f"pip install {package}"))
    for extra, (packages, use) in _EXTRAS.items():
        version = next(filter(None, map(installed_version, packages)), None)
        checks.append(Check(extra, use, version, f"pip install 'muforge[{extra}]'", optional=True))
    return checks


def require_tools(
    *, emulator: bool, compiler: bool = True, renode: bool = False, arduino_cli: bool = False
) -> None:
    """Refuse at once, not after minutes of training, if firmware could not be built and run."""
    if (emulator or renode) and not runs_emulators():
        raise InputError(NEEDS_WSL)
    wanted = {
        _check_compiler: compiler,
        _check_emulator: emulator,
        _check_renode: renode,
        _check_arduino_cli: arduino_cli,
    }
    for check in (look() for look, needed in wanted.items() if needed):
        if check.version is None:
            raise InputError(f"Missing {check.name}, for {check.needed_for}. Run: {check.cure}")


def _check_compiler() -> Check:
    name, version = COMPILER, first_line(COMPILER, "-dumpversion")
    if version and not has_c_library():
        name, version = f"the C library of {COMPILER}", None
    return Check(name, "building firmware", version, install_command(COMPILER, C_LIBRARY))


def _check_emulator() -> Check:
    if not runs_emulators():
        return Check(EMULATOR, "the emulated boards", None, _IN_WSL, optional=True)
    line = first_line(EMULATOR, "--version")
    version = line and line.removeprefix("QEMU emulator version ").split()[0]
    return Check(EMULATOR, "the emulated boards", version, install_command(EMULATOR))


def _check_renode() -> Check:
    program = shutil.which(RENODE) if runs_emulators() else None
    line = program and first_line(program, "--version", environment=renode_environment(program))
    cure = "conda install -c conda-forge renode-cli" if runs_emulators() else _IN_WSL
    version = line and line.removeprefix("Renode v").split()[0]
    return Check(RENODE, "a real board's image with --emulate", version, cure, optional=True)


def _check_arduino_cli() -> Check:
    line = first_line(ARDUINO_CLI, "version")
    version = line and (line.partition("Version:")[2].split() or [line])[0]
    cure = "the installer at https://arduino.github.io/arduino-cli"
    return Check(ARDUINO_CLI, "uploading a sketch with --fqbn", version, cure, optional=True)
