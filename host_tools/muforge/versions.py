"""The versions of what shapes a result, found without importing any of it."""

import platform
from importlib import metadata

_PACKAGES = ("muforge", "numpy", "scipy", "mne", "torch", "onnx", "onnxruntime", "ai-edge-litert")


def installed_version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def versions() -> dict[str, str | None]:
    return {"python": platform.python_version()} | {p: installed_version(p) for p in _PACKAGES}
