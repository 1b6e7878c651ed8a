"""Export of a PyTorch module to ONNX."""

import copy
import io
import warnings
from typing import Any

import onnx
import torch
from numpy.typing import NDArray
from onnxscript import ir
from onnxscript.optimizer import optimize_ir
from torch import Tensor, nn

from muforge_train.errors import DataError

_NAMES: dict[str, Any] = {"input_names": ["input"], "output_names": ["logits"]}


def to_onnx(module: nn.Module, example: Tensor | NDArray[Any]) -> bytes:
    """Return a module in evaluation mode as ONNX, for a batch of one.

    `example` is a batch of inputs, of which the first is used. The module is left as it was.
    """
    module = copy.deepcopy(module).cpu().float().eval()
    window = torch.as_tensor(example[:1]).detach().cpu().float()
    _check_output(module, window)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the exporters warn about batch sizes and themselves
        try:
            model = _traced(module, window)
        except RuntimeError:
            model = _captured(module, window)
    graph = model.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info):
        part.ClearField("doc_string")  # these two hold stack traces, and so source paths
        part.ClearField("metadata_props")
    return bytes(model.SerializeToString())


def _check_output(module: nn.Module, window: Tensor) -> None:
    try:
        with torch.no_grad():
            output = module(window)
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise DataError(
            f"The module cannot run on an input of shape {tuple(window.shape)}: {error}. "
            "Give windows shaped as its `forward` takes them, with the trials first."
        ) from error
    if not isinstance(output, Tensor):
        raise DataError(
            f"The module returns a {type(output).__name__}. Wrap it so that it returns one "
            "tensor, its logits."
        )


def _traced(module: nn.Module, window: Tensor) -> onnx.ModelProto:
    """Export by tracing, which takes a fraction of a second."""
    buffer: Any = io.BytesIO()
    torch.onnx.export(module, (window,), buffer, dynamo=False, opset_version=18, **_NAMES)
    model = ir.from_proto(onnx.load_from_string(buffer.getvalue()))
    # Tracing writes each padding and reshape as arithmetic on shapes.
    optimize_ir(model, should_fold=lambda node: node.op_type == "ConstantOfShape" or None)
    return ir.to_proto(model)


def _captured(module: nn.Module, window: Tensor) -> onnx.ModelProto:
    """Export through `torch.export`, which takes seconds but knows more operators."""
    try:
        program = torch.onnx.export(module, (window,), dynamo=True, verbose=False, **_NAMES)
    except RuntimeError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise DataError(f"PyTorch cannot export this module to ONNX: {cause}") from error
    assert program is not None
    return program.model_proto
