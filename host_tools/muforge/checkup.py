"""What this machine has of the tools and packages that muforge uses, and how to get the rest."""

from dataclasses import dataclass

from muforge.errors import InputError
from muforge.system_tools import (
    C_LIBRARY,
    COMPILER,
    EMULATOR,
    first_line,
    has_c_library,
    install_command,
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
    name, version = COMPILER, first_line(COMPILER, "-dumpversion")
    if version and not has_c_library():
        name, version = f"the C library of {COMPILER}", None
    return Check(name, "building firmware", version, install_command(COMPILER, C_LIBRARY))


def _check_emulator() -> Check:
    line = first_line(EMULATOR, "--version")
    version = line and line.removeprefix("QEMU emulator version ").split()[0]
    return Check(EMULATOR, "the emulated boards", version, install_command(EMULATOR))
