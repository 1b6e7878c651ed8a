"""From EEG recordings to verified int8 firmware for Arm Cortex-M.

The functions mirror the commands. Bad input raises `InputError`, and a device that fails or gives
wrong bytes raises `VerificationError`.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from muforge.errors import InputError, VerificationError

if TYPE_CHECKING:
    from muforge.checkup import doctor
    from muforge.device.listing import boards
    from muforge.inspection import inspect
    from muforge.stages.export import export
    from muforge.stages.report import report
    from muforge.stages.run import run
    from muforge.stages.train import train
    from muforge.stages.verify import verify
    from muforge.streaming import stream
    from muforge.studies import study
    from muforge_train.decoders import describe_decoders as models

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
    "stream",
    "study",
    "train",
    "verify",
]

# Each function is imported at its first use, so that exporting a .tflite never loads torch.
_FUNCTIONS = {
    "boards": "muforge.device.listing:boards",
    "doctor": "muforge.checkup:doctor",
    "export": "muforge.stages.export:export",
    "inspect": "muforge.inspection:inspect",
    "models": "muforge_train.decoders:describe_decoders",
    "report": "muforge.stages.report:report",
    "run": "muforge.stages.run:run",
    "stream": "muforge.streaming:stream",
    "study": "muforge.studies:study",
    "train": "muforge.stages.train:train",
    "verify": "muforge.stages.verify:verify",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return resolve_name("importlib.metadata:version")("muforge")
    if name not in _FUNCTIONS:
        raise AttributeError(f"module 'muforge' has no attribute {name!r}")
    return resolve_name(_FUNCTIONS[name])


def __dir__() -> list[str]:
    return __all__
