"""A Keras model with its windows: by way of a float .tflite, or else quantized by TensorFlow."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from muforge.console import say
from muforge.stages.source import Source, UserData, described, thinned
from muforge.stages.tflite_source import from_float_tflite
from muforge.windows import Windows, any_shape, read_arrays, read_calls, read_windows
from muforge_export.errors import ModelError
from muforge_export.fidelity import differing_windows, guess_task
from muforge_export.graph import TfliteGraph
from muforge_export.keras import convert_keras
from muforge_export.keras.files import KNOWN_ACTIVATIONS, check_file, known_activations_in
from muforge_export.quantize import check_quantizable
from muforge_export.tflite.checks import check_tflite, has_obstacles
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_on_reals

_WINDOWS_SENT = 8


def from_keras(model: Path | Any, given: UserData) -> Source:
    """`model` is a file, or a model that the user has loaded."""
    path = model if isinstance(model, Path) else Path(f"{model.name}.keras")
    if model is path:
        check_file(path)
        for name in known_activations_in(path):
            say(f"The activation {name} is taken for {KNOWN_ACTIVATIONS[name]}.")
    arrays = read_arrays(given.needed_calibration(path.name), "--calibrate")
    first = {
        n: read_windows(x[:_WINDOWS_SENT], any_shape, "--calibrate") for n, x in arrays.items()
    }
    tflite, inputs, expected = convert_keras(model, first, "float32")
    tflite = check_tflite(tflite)
    graph = read_tflite(tflite)
    if not has_obstacles(graph) and differing_windows(expected, run_on_reals(tflite, inputs)):
        raise ModelError(
            f"TensorFlow's conversion of {path.name} does not give Keras's outputs. If it has "
            "layers that are random or keep state outside training, take those out."
        )
    try:
        source = from_float_tflite(path, tflite, graph, given)
        check_quantizable(source.onnx, source.windows.calibration)
    except ModelError as error:
        if model is not path or has_obstacles(graph) or len(graph.given) + len(graph.kept) > 2:
            raise
        say(f"TensorFlow quantizes {path.name}, to plain int8. {' '.join(str(error).split())}")
        return _quantized_by_tensorflow(path, tflite, graph, given)
    return source


def _quantized_by_tensorflow(
    path: Path, exact: bytes, graph: TfliteGraph, given: UserData
) -> Source:
    shapes = {graph.input: graph.tensors[graph.input].shape}
    calibration = read_calls(given.needed_calibration(path.name), shapes, "--calibrate")
    test = calibration if given.test is None else read_calls(given.test, shapes, "--test")
    windows = Windows.of(thinned(calibration), test)
    tflite = check_tflite(convert_keras(path, {"": windows.calibration}, "int8").tflite)
    task = guess_task(run_on_reals(exact, windows.calibration))
    source = described(path, windows, {"": graph.output_port.size}, given, lambda _: task)
    outputs = run_on_reals(exact, windows.test)
    return replace(source, tflite=tflite, float_tflite=exact, float_outputs=outputs)
