"""The models that `benchmarks.speed` measures, each as a function that exports its .tflite."""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from benchmarks.runs import fixtures
from muforge_export.onnx_import import load_onnx
from muforge_export.quantize import quantize_onnx
from muforge_train.recipes import MODELS, load_recipe
from muforge_train.recordings import ReadOptions, read_trials
from muforge_train.trials import Trials

Exporter = Callable[[], bytes]
_RECIPE_TRIALS = 48


def names(files: list[str]) -> list[str]:
    """Return the files, if there is a folder that holds them, and then every device recipe."""
    recipes = [f"recipe/{model}" for model in MODELS]
    return files + recipes if os.environ.get("MUFORGE_FIXTURES") else recipes


def prepare(name: str) -> Exporter:
    """Load or train a model. What is left to do is the export."""
    if name.startswith("recipe/"):
        return _device_recipe(name.removeprefix("recipe/"))
    path = fixtures() / "models" / name
    if path.suffix == ".tflite":
        return path.read_bytes
    model = load_onnx(path)
    channels, samples = (
        axis.dim_value for axis in model.graph.input[0].type.tensor_type.shape.dim[1:]
    )
    return partial(_quantize, model, np.load(path.with_name(f"windows_{channels}x{samples}.npy")))


def stack_of_convolutions(layers: int) -> Exporter:
    """Return a network of any length, to see how the time of an export grows."""
    rng, shape = np.random.default_rng(0), [1, 16, 256]
    nodes, weights = [], []
    for i in range(layers):
        values = rng.normal(0, 0.15, (16, 16, 3)).astype(np.float32)
        weights.append(numpy_helper.from_array(values, f"w{i}"))
        nodes.append(helper.make_node("Conv", [f"x{i}", f"w{i}"], [f"y{i}"], pads=[1, 1]))
        nodes.append(helper.make_node("Tanh", [f"y{i}"], [f"x{i + 1}"]))
    ends = [
        helper.make_tensor_value_info(f"x{i}", onnx.TensorProto.FLOAT, shape) for i in (0, layers)
    ]
    graph = helper.make_graph(nodes, "stack", ends[:1], ends[1:], weights)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=10)
    return partial(_quantize, model, rng.normal(size=(16, *shape[1:])).astype(np.float32))


def _device_recipe(model: str) -> Exporter:
    """Cost hardly depends on the weights, but the choice of int16 layers does, so none is made."""
    from muforge_train.fitting import train_decoder

    recipe = load_recipe(model, "device", {"training.epochs": 1})
    trials = _simulated(recipe.default_window)
    trained = train_decoder(trials, recipe, device="cpu")
    network = onnx.load_from_string(trained.to_onnx())
    return partial(_quantize, network, trained.windows(trials)[:8], "int8")


@cache
def _simulated(window: tuple[float, float] | None) -> Trials:
    return read_trials([], ReadOptions(default_window=window)).take(np.arange(_RECIPE_TRIALS))


def _quantize(model: onnx.ModelProto, windows: NDArray[Any], activations: str = "auto") -> bytes:
    return quantize_onnx(model, windows, activations).tflite


def competitor_key(name: str) -> str:
    """Return the row of the competitor's figures that has the same network, if there is one."""
    return "" if name.startswith("recipe/") else Path(name).stem
