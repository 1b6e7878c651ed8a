"""LiteRT's reference kernels, whose bytes the generated C must equal."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from ai_edge_litert.interpreter import Interpreter, OpResolverType
from numpy.typing import NDArray

from muforge_export.child import ChildError, gist_of
from muforge_export.errors import ModelError
from muforge_export.graph import TfliteGraph
from muforge_export.tflite.read import read_tflite, state_pairs, tensor_names, unpack_model
from muforge_export.worker import in_worker


class _Calls(NamedTuple):
    """`inputs` has an array for each of a file's first inputs. The others are its paired state.

    Every `sequence` calls they are set to `initial`, and the variables are reset. Only a new
    interpreter resets resource variables.
    """

    inputs: Sequence[NDArray[Any]]
    initial: list[NDArray[Any]]
    sequence: int
    has_resources: bool


def run_reference(tflite: bytes, inputs: NDArray[Any], sequence: int = 0) -> NDArray[Any]:
    """Call a model on each of `inputs`, already of its input's type, and stack the outputs.

    Several inputs or outputs are packed as their `Port` has it. State is reset before the first
    call and, with a `sequence`, again after every so many.
    """
    return _outputs(tflite, read_tflite(tflite), inputs, sequence)


def _outputs(
    tflite: bytes, graph: TfliteGraph, inputs: NDArray[Any], sequence: int
) -> NDArray[Any]:
    found = _run_apart(tflite, graph, graph.input_port.split(inputs), sequence, None)
    return graph.output_port.join(found[: len(graph.outputs)])


def run_on_reals(tflite: bytes, windows: NDArray[Any], sequence: int = 0) -> NDArray[np.float32]:
    """Quantize real windows, run them, and return the real outputs as (windows, values)."""
    graph = read_tflite(tflite)
    try:
        outputs = _outputs(tflite, graph, graph.input_port.quantize(windows), sequence)
    except (RuntimeError, UnicodeError) as error:
        raise ModelError(
            f"LiteRT cannot load the model: {gist_of(error)}\nCopy or convert it again."
        ) from error
    return graph.output_port.dequantize(outputs)


def trace_reference(tflite: bytes, *inputs: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Run on an array for each input, and return the inputs and every node's output, by name.

    Each call starts from a reset, unless paired state is given too.
    """
    graph = read_tflite(tflite)
    made = {*graph.given, *(name for node in graph.nodes for name in node.outputs)}
    wanted = {n: i for i, n in enumerate(tensor_names(unpack_model(tflite))) if n in made}
    return dict(zip(wanted, _run_apart(tflite, graph, inputs, 1, [*wanted.values()]), strict=True))


def open_interpreter(tflite: bytes, keep_tensors: bool) -> Any:
    """Return an interpreter on the reference kernels, ready to run."""
    interpreter = Interpreter(
        model_content=tflite,
        experimental_op_resolver_type=OpResolverType.BUILTIN_REF,
        experimental_preserve_all_tensors=keep_tensors,
    )
    interpreter.allocate_tensors()
    return interpreter


def _run_apart(
    tflite: bytes,
    graph: TfliteGraph,
    inputs: Sequence[NDArray[Any]],
    sequence: int,
    indices: list[int] | None,
) -> list[NDArray[Any]]:
    pairs = state_pairs(unpack_model(tflite)) if graph.state else 0
    unset = graph.given[len(inputs) : len(graph.inputs) + pairs]
    calls = _Calls(
        inputs,
        initial=[graph.tensors[name].at_reset for name in unset],
        sequence=(sequence or len(inputs[0])) if graph.state else 1,
        has_resources=len(graph.state) > pairs,
    )
    try:
        return in_worker(_run, tflite, calls, indices)
    except ChildError as error:
        raise ModelError(
            f"LiteRT cannot run the quantized model on these windows: {error}. It aborts on scales "
            "and sums that its integers cannot hold, such as that of an int8 softmax over 512 "
            "values or more. Export the float model, or try another choice of --activations."
        ) from error


def _run(tflite: bytes, calls: _Calls, indices: list[int] | None) -> list[NDArray[Any]]:
    """Return the tensors with these indices, or else the outputs."""
    interpreter = open_interpreter(tflite, keep_tensors=indices is not None)
    sources = interpreter.get_input_details()
    outputs = [output["index"] for output in interpreter.get_output_details()]
    runs: list[list[NDArray[Any]]] = []
    for windows in zip(*calls.inputs, strict=True):
        if len(runs) % calls.sequence == 0:
            if runs and calls.has_resources:
                interpreter = open_interpreter(tflite, keep_tensors=indices is not None)
            interpreter.reset_all_variables()
            state = calls.initial
        for source, window in zip(sources, (*windows, *state), strict=True):
            interpreter.set_tensor(source["index"], np.asarray(window).reshape(source["shape"]))
        try:
            interpreter.invoke()
        except RuntimeError as error:
            raise ModelError(
                f"LiteRT stops on window {len(runs)}: {' '.join(str(error).split())} "
                "Keep divisors and the arguments of roots positive."
            ) from error
        runs.append([interpreter.get_tensor(index) for index in indices or outputs])
        state = [interpreter.get_tensor(index) for index in outputs[len(outputs) - len(state) :]]
    return [np.stack(values) for values in zip(*runs, strict=True)]
