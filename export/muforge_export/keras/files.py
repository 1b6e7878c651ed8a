"""Opening a .keras or .h5 file without running any code that is stored in it."""

import json
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from muforge_export.errors import ModelError

FROM_PYTHON = (
    "load it in Python, with keras.saving.load_model(path, custom_objects=...), and pass the model "
    "to muforge.export(model, calibrate=...)."
)
# A file has only the name of a function. These are taken as the Army Research Laboratory's EEG
# models define them, which is how they are known.
KNOWN_ACTIVATIONS = {"square": "x * x", "log": "log(clip(x, 1e-7, 10000))"}
_WITH_CODE = ("Lambda", "__lambda__", "TFSMLayer", "TorchModuleWrapper", "JaxLayer", "FlaxLayer")
_MOST_CONFIG_BYTES = 64 << 20
# What Keras 2 stored, to no effect, and Keras 3 refuses.
_UNUSED_KEYS = ("groups", "kernel_initializer", "kernel_regularizer", "kernel_constraint")
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, EOFError, zlib.error)


def check_file(path: Path) -> None:
    """Refuse a file that is no Keras model, or whose loading would run its own code."""
    classes = {str(entry.get("class_name")).rpartition(">")[2] for entry in _entries(_config(path))}
    if found := [name for name in _WITH_CODE if name in classes]:
        cure = FROM_PYTHON.replace("custom_objects=...", "safe_mode=False")
        raise ModelError(
            f"{path.name} has a {found[0].strip('_')}, which is stored as code, and muforge never "
            f"runs code from a file. If you trust it, {cure}"
        )


def known_activations_in(path: Path) -> list[str]:
    """Return those of `KNOWN_ACTIVATIONS` that a file names."""
    used = [entry.get("activation") for entry in _entries(_config(path))]
    names = [each.get("config") if isinstance(each, dict) else each for each in used]
    return [name for name in KNOWN_ACTIVATIONS if name in names]


def load_file(path: Path, folder: Path) -> Any:
    """Load a checked file, by way of a copy in `folder`."""
    import keras

    def square(x: Any) -> Any:
        return keras.ops.square(x)

    def log(x: Any) -> Any:
        return keras.ops.log(keras.ops.clip(x, 1e-7, 10000))

    # Keras goes by the suffix, and Keras 2 wrote HDF5 under either.
    copy = folder / ("model.keras" if zipfile.is_zipfile(path) else "model.h5")
    shutil.copyfile(path, copy)
    if copy.suffix == ".h5":
        import h5py

        with h5py.File(copy, "r+") as file:
            file.attrs["model_config"] = json.dumps(_for_keras_3(_config(path)))
    known = {"square": square, "log": log}
    return keras.saving.load_model(copy, custom_objects=known, compile=False, safe_mode=True)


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


def _entries(config: Any) -> Iterator[dict[str, Any]]:
    """Yield every dictionary in a configuration."""
    waiting = [config]
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict):
            yield value
            waiting += value.values()
        elif isinstance(value, list):
            waiting += value


def _for_keras_3(config: Any) -> Any:
    for entry in _entries(config):
        name, settings = str(entry.get("class_name")), entry.get("config")
        if not isinstance(settings, dict):
            continue
        is_separable = name.startswith(("DepthwiseConv", "SeparableConv"))
        for key in _UNUSED_KEYS if is_separable else _UNUSED_KEYS[:1] * name.endswith("Transpose"):
            settings.pop(key, None)
        if settings.get("time_major") is False:
            del settings["time_major"]
        if name == "BatchNormalization" and isinstance(settings.get("axis"), list):
            (settings["axis"],) = settings["axis"]
    return config
