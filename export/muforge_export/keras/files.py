"""Opening a .keras or .h5 file without running any code that is stored in it."""

import json
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

from muforge_export.errors import ModelError
from muforge_export.keras.keras2 import HARD_SIGMOID, entries, for_keras_3

FROM_PYTHON = (
    "load it in Python, with keras.saving.load_model(path, custom_objects=...), and pass the model "
    "to muforge.export(model, calibrate=...)."
)
# A file has only the name of a function. These are taken as the Army Research Laboratory's EEG
# models define them, which is how they are known.
KNOWN_ACTIVATIONS = {"square": "x * x", "log": "log(clip(x, 1e-7, 10000))"}
_WITH_CODE = ("Lambda", "__lambda__", "TFSMLayer", "TorchModuleWrapper", "JaxLayer", "FlaxLayer")
_WEIGHTS = "model.weights.h5"
_MOST_CONFIG_BYTES = 64 << 20
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, EOFError, zlib.error)


def check_file(path: Path) -> None:
    """Refuse a file that is no Keras model, or whose loading would run its own code."""
    classes = {str(entry.get("class_name")).rpartition(">")[2] for entry in entries(_config(path))}
    if found := [name for name in _WITH_CODE if name in classes]:
        cure = FROM_PYTHON.replace("custom_objects=...", "safe_mode=False")
        raise ModelError(
            f"{path.name} has a {found[0].strip('_')}, which is stored as code, and muforge never "
            f"runs code from a file. If you trust it, {cure}"
        )


def known_activations_in(path: Path) -> list[str]:
    """Return those of `KNOWN_ACTIVATIONS` that a file names."""
    used = [entry.get("activation") for entry in entries(_config(path))]
    names = [each.get("config") if isinstance(each, dict) else each for each in used]
    return [name for name in KNOWN_ACTIVATIONS if name in names]


def load_file(path: Path, folder: Path) -> Any:
    """Load a checked file, by way of a copy in `folder`."""
    import keras

    def square(x: Any) -> Any:
        return keras.ops.square(x)

    def log(x: Any) -> Any:
        return keras.ops.log(keras.ops.clip(x, 1e-7, 10000))

    def hard_sigmoid(x: Any) -> Any:
        return keras.ops.clip(0.2 * x + 0.5, 0, 1)

    # Keras goes by the suffix, and Keras 2 wrote HDF5 under either.
    copy = _zip_copy(path, folder) if zipfile.is_zipfile(path) else _hdf5_copy(path, folder)
    known = {"square": square, "log": log, HARD_SIGMOID: hard_sigmoid}
    return keras.saving.load_model(copy, custom_objects=known, compile=False, safe_mode=True)


def _zip_copy(path: Path, folder: Path) -> Path:
    copy = folder / "model.keras"
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy, "w") as new:
        metadata = old.read("metadata.json")
        new.writestr("metadata.json", metadata)
        new.writestr("config.json", _config_text(path, json.loads(metadata).get("keras_version")))
        with old.open(_WEIGHTS) as source, new.open(_WEIGHTS, "w") as target:
            shutil.copyfileobj(source, target)
    return copy


def _hdf5_copy(path: Path, folder: Path) -> Path:
    import h5py

    copy = shutil.copyfile(path, folder / "model.h5")
    with h5py.File(copy, "r+") as file:
        file.attrs["model_config"] = _config_text(path, file.attrs.get("keras_version"))
    return copy


def _config_text(path: Path, version: str | bytes | None) -> str:
    is_new = version and version[:1] not in ("1", "2", b"1", b"2")
    return json.dumps(_config(path) if is_new else for_keras_3(_config(path)))


def _config(path: Path) -> Any:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive, archive.open("config.json") as file:
                return json.loads(file.read(_MOST_CONFIG_BYTES))
        import h5py

        with h5py.File(path, "r") as file:
            text = file.attrs.get("model_config")
        if text is not None:
            return json.loads(text)
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise ModelError(
            f"{path.name} is damaged, or is not a Keras file. Write it with model.save."
        ) from error
    raise ModelError(
        f"{path.name} has no model, and at most its weights. Build the model, load them into it, "
        "and pass it to muforge.export in Python; or write it whole with model.save."
    )
