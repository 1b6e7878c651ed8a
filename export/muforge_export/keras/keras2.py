"""A model's configuration as Keras 2 wrote it, rewritten so that Keras 3 builds the same model."""

from collections.abc import Iterator
from typing import Any

# Keras 2's hard_sigmoid has a slope of 0.2, and Keras 3's of 1/6.
HARD_SIGMOID = "hard_sigmoid_of_keras_2"
# Keras 3 refuses many of these. None has an effect on a trained model's outputs.
_UNUSED = ("_initializer", "_regularizer", "_constraint", "_robust_masking", "rng_type")
_UNUSED_BY_CLASS = {
    **{f"{kind}Conv{n}D": ("groups",) for kind in ("Depthwise", "Separable") for n in (1, 2)},
    **{f"Conv{n}DTranspose": ("groups",) for n in (1, 2)},
    **{f"SpatialDropout{n}D": ("trainable", "noise_shape") for n in (1, 2)},
    "MultiHeadAttention": ("query_shape", "key_shape", "value_shape"),
}
# Keras 2 stored a call of TensorFlow as a TFOpLambda. These calls are also layers of Keras 3.
_ACTIVATIONS = ("nn.relu", "nn.relu6", "nn.silu", "math.sigmoid", "math.tanh")
_MERGES = {
    "__operators__.add": "Add",
    "math.add": "Add",
    "math.multiply": "Multiply",
    "math.subtract": "Subtract",
    "math.truediv": "",
}


def entries(config: Any) -> Iterator[dict[str, Any]]:
    """Yield every dictionary in a configuration. One may be changed before its parts come."""
    waiting = [config]
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict):
            yield value
            waiting += value.values()
        elif isinstance(value, list):
            waiting += value


def for_keras_3(config: Any) -> Any:
    """Change a configuration in place, and return it."""
    for entry in entries(config):
        name, settings = entry.get("class_name"), entry.get("config")
        if not (isinstance(name, str) and isinstance(settings, dict)):
            continue
        _mend_settings(entry)
        if "module" in entry and name == "Functional":  # Only a .keras file names modules.
            entry["module"] = "keras.src.models.functional"
        elif "module" in entry and name != "InputLayer":
            settings.pop("batch_input_shape", None)
        if "output_layers" in settings:
            _renumber_calls(settings)
            if isinstance(ends := settings["output_layers"], list) and len(ends) == 1:
                settings["output_layers"] = ends[0]  # Else Keras 3 returns a list of one tensor.
        if name == "MultiHeadAttention":
            entry.pop("build_config", None)
            entry["inbound_nodes"] = list(map(_with_keywords, entry.get("inbound_nodes", ())))
        if name == "TFOpLambda":
            _as_layer(entry)
    return config


def _mend_settings(entry: dict[str, Any]) -> None:
    name, settings = entry["class_name"], entry["config"]
    for key, value in list(settings.items()):
        is_unused = key.endswith(_UNUSED) or key in _UNUSED_BY_CLASS.get(name, ())
        if is_unused or (key, value) == ("time_major", False):
            del settings[key]
        elif key.endswith("activation") and value == "hard_sigmoid":
            function = {"class_name": "function", "module": "builtins", "config": HARD_SIGMOID}
            settings[key] = function if "module" in entry else HARD_SIGMOID
    if name == "BatchNormalization" and isinstance(settings.get("axis"), list):
        (settings["axis"],) = settings["axis"]


def _renumber_calls(model: dict[str, Any]) -> None:
    """Keras 2 may count the calls of a model within this one from 1, and Keras 3 does from 0.

    For outputs alone, Keras 3 also counts those of a functional model from 1.
    """
    layers = model["layers"]
    calls, outputs = [layer["inbound_nodes"] for layer in layers], model["output_layers"]
    for inner in (layer for layer in layers if "layers" in layer["config"]):
        reads, ends = (_tensors_of(inner["name"], part) for part in (calls, outputs))
        first = min((tensor[1] for tensor in (*reads, *ends)), default=0)
        for tensor in (*reads, *(ends if inner["class_name"] == "Sequential" else ())):
            tensor[1] -= min(first, 1)


def _tensors_of(layer: str, part: Any) -> list[list[Any]]:
    """Return each mention of a layer's tensor, which starts: layer, call, output."""
    if isinstance(part, list) and part[:1] == [layer]:
        return [part, *_tensors_of(layer, part[3:])]
    parts = part.values() if isinstance(part, dict) else part if isinstance(part, list) else ()
    return [tensor for each in parts for tensor in _tensors_of(layer, each)]


def _with_keywords(call: list[Any]) -> dict[str, Any]:
    """Return a call in Keras 3's form, as it finds no tensor among the keywords of Keras 2's."""

    def argument(value: Any) -> Any:
        if not isinstance(value, list):
            return value
        tensor = {"shape": [], "dtype": "float32", "keras_history": value[:3]}
        return {"class_name": "__keras_tensor__", "config": tensor}

    keywords = {key: argument(value) for key, value in call[0][3].items()}
    return {"args": list(map(argument, call)), "kwargs": keywords}


def _as_layer(entry: dict[str, Any]) -> None:
    function, ((*x, keywords), *_) = entry["config"]["function"], entry["inbound_nodes"]
    y, given, settings = keywords.get("y"), [x], {}
    if function in _ACTIVATIONS:
        name, settings = "Activation", {"activation": function.partition(".")[2]}
    elif function in _MERGES and isinstance(y, int | float):
        scale = {"math.multiply": y, "math.truediv": 1 / (y or 1)}.get(function, 1.0)
        sign = {"Add": 1, "Subtract": -1}.get(_MERGES[function], 0)
        name, settings = "Rescaling", {"scale": scale, "offset": sign * y}
    elif _MERGES.get(function) and isinstance(y[0], str):
        name, given = _MERGES[function], [x, y]
    else:
        raise ValueError(f"it calls tf.{function}, which only Keras 2 can load.")
    settings["name"] = entry["config"]["name"]
    entry |= {"module": "keras.layers", "class_name": name, "config": settings}
    entry |= {"inbound_nodes": [given], "registered_name": None, "build_config": None}
