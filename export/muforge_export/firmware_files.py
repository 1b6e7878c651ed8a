"""Where the C sources are."""

from pathlib import Path


def firmware_dir() -> Path:
    """Return the `firmware` folder: inside this package in a wheel, at the top of a checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "firmware"
    return installed if installed.is_dir() else package.parents[1] / "firmware"
