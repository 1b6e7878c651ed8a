"""LiteRT's reference kernels, whose bytes the generated C must equal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter, OpResolverType
from numpy.typing import NDArray

from muforge_export.child import ChildError
from muforge_export.errors import ModelError
from muforge_export.tflite.read import read_tflite
from muforge_export.worker import in_worker


def run_reference(tflite: bytes, inputs: NDArray[Any]) -> NDArray[Any]:
    """Run each of `inputs`, already of the input's type, and stack the outputs."""
    return _run_apart(tflite, [inputs], None)[0]


def run_on_reals(tflite: bytes, windows: NDArray[Any]) -> NDArray[np.float32]:
    """Quantize real windows, run them, and return the real outputs as (windows, values)."""
    graph = read_tflite(tflite)
    outputs = run_reference(tflite, graph.tensors[graph.input].quantize(windows))
    return graph.tensors[graph.output].dequantize(outputs).reshape(len(outputs), -1)


def trace_reference(tflite: bytes, *inputs: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Run on an array for each input, and return the inputs and every node's output, by name."""
    graph = schema.ModelT.InitFromPackedBuf(tflite, 0).subgraphs[0]
    indices = [int(i) for i in (*graph.inputs, *(i for op in graph.operators for i in op.outputs))]
    names = (graph.tensors[index].name.decode(errors="replace") for index in indices)
    return dict(zip(names, _run_apart(tflite, inputs, indices), strict=True))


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
    tflite: bytes, inputs: Sequence[NDArray[Any]], indices: list[int] | None
) -> list[NDArray[Any]]:
    try:
        return in_worker(_run, tflite, inputs, indices)
    except ChildError as error:
        raise ModelError(
            f"LiteRT cannot run the quantized model on these windows: {error}. It aborts on scales "
            "and sums that its integers cannot hold, such as that of an int8 softmax over 512 "
            "values or more. Export the float model, or try another choice of --activations."
        ) from error


def _run(
    tflite: bytes, inputs: Sequence[NDArray[Any]], indices: list[int] | None
) -> list[NDArray[Any]]:
    """Return the tensors with these indices, or else the output."""
    interpreter = open_interpreter(tflite, keep_tensors=indices is not None)
    indices = indices or [interpreter.get_output_details()[0]["index"]]
    sources = interpreter.get_input_details()
    runs: list[list[NDArray[Any]]] = []
    for windows in zip(*inputs, strict=True):
        for source, window in zip(sources, windows, strict=True):
            interpreter.set_tensor(source["index"], window.reshape(source["shape"]))
        try:
            interpreter.invoke()
        except RuntimeError as error:
            raise ModelError(
                f"LiteRT stops on window {len(runs)}: {' '.join(str(error).split())} "
                "Keep divisors and the arguments of roots positive."
            ) from error
        runs.append([interpreter.get_tensor(index) for index in indices])
    return [np.stack(values) for values in zip(*runs, strict=True)]
