"""From EEG recordings to verified int8 firmware for Arm Cortex-M.

The functions mirror the commands. Bad input raises `InputError`, and a device that fails or gives
wrong bytes raises `VerificationError`.
"""

from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from muforge.commands import public_function
from muforge.errors import InputError, VerificationError

__all__ = [
    "InputError",
    "VerificationError",
    "boards",
    "doctor",
    "export",
    "inspect",
    "models",
    "report",
    "run",
    "simulate",
    "stream",
    "study",
    "train",
    "verify",
]

run: Callable[..., dict[str, Any]] = public_function("run")
train: Callable[..., Path] = public_function("train")
export: Callable[..., Path] = public_function("export")
verify: Callable[..., dict[str, Any]] = public_function("verify")
report: Callable[..., dict[str, Any]] = public_function("report")
inspect: Callable[..., list[dict[str, Any]]] = public_function("inspect")
simulate: Callable[..., list[Path]] = public_function("simulate")
study: Callable[..., dict[str, Any]] = public_function("study")
stream: Callable[..., dict[str, Any]] = public_function("stream")
models: Callable[..., Any] = public_function("models")
boards: Callable[..., list[dict[str, Any]]] = public_function("boards")
doctor: Callable[..., list[Any]] = public_function("doctor")


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return resolve_name("importlib.metadata:version")("muforge")
    raise AttributeError(f"module 'muforge' has no attribute {name!r}")
