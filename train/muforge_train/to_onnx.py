"""A PyTorch module's own outputs, and its export to ONNX. The module is left as it was."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
import torch
from numpy.typing import NDArray
from onnxscript import ir
from onnxscript.optimizer import optimize_ir
from torch import Tensor, nn

from muforge_train.errors import DataError
from muforge_train.module_copy import working_copy

_NAMES: dict[str, Any] = {"input_names": ["input"], "output_names": ["logits"]}
_REPEATED_WINDOWS = 4


class OnnxForm(NamedTuple):
    """An export. `frozen` has the lines at which tracing took a value of the example for good."""

    content: bytes
    frozen: tuple[str, ...] = ()


def to_onnx(module: nn.Module, example: Tensor | NDArray[Any]) -> bytes:
    """Return a module in evaluation mode as ONNX, for a batch of one.

    `example` is a batch of inputs, of which the first is used.
    """
    return next(onnx_forms(module, example)).content


def onnx_forms(module: nn.Module, example: Tensor | NDArray[Any]) -> Iterator[OnnxForm]:
    """Yield what each of PyTorch's exporters makes of a module, the quickest first."""
    window = torch.as_tensor(example[:1]).detach().cpu().float()
    failures = []
    for export in (_traced, _captured):
        try:
            with _undisturbed():
                form = export(working_copy(module), window.clone())
        except Exception as error:  # The exporters run the user's code, which may raise anything.
            failures.append(error)
        else:
            yield form
    if len(failures) == 2:
        run_module(module, window.numpy())
        cause = str(failures[-1].__cause__ or failures[-1]).strip().partition("\n")[0]
        raise DataError(f"PyTorch cannot export this module to ONNX: {cause}") from failures[-1]


def run_module(module: nn.Module, windows: NDArray[Any]) -> NDArray[np.float32]:
    """Return a module's output for each window, as (windows, values), if that is all it reads."""
    with _undisturbed():
        running = working_copy(module)
        outputs = [_output(running, window) for window in windows]
        if len({output.shape for output in outputs}) > 1:
            raise DataError("The size of the module's output depends on its input. Make it fixed.")
        for window, output in zip(windows[:_REPEATED_WINDOWS], outputs, strict=False):
            if not np.allclose(_output(running, window), output, 1e-5, 0, equal_nan=True):
                raise _unrepeatable(module, window)
    return np.stack(outputs)


def _output(module: nn.Module, window: NDArray[Any]) -> NDArray[np.float32]:
    try:
        with torch.no_grad():
            output = module(torch.tensor(window[None], dtype=torch.float32))
    except Exception as error:  # The user's code may raise anything.
        raise DataError(
            f"The module cannot run on an input of shape {(1, *window.shape)}. It raises "
            f'{type(error).__name__}: "{" ".join(str(error).split())}". Give windows shaped as '
            "its `forward` takes them, with the trials first."
        ) from error
    if not isinstance(output, Tensor):
        raise DataError(
            f"The module returns a {type(output).__name__}. Wrap it so that it returns one "
            "tensor, its logits."
        )
    return np.array(output.detach().float().numpy()).ravel()


def _unrepeatable(module: nn.Module, window: NDArray[Any]) -> DataError:
    first, second = (_output(working_copy(module), window) for _ in range(2))
    if np.array_equal(first, second, equal_nan=True):
        return DataError(
            "The module keeps state from call to call: the same window gives another output the "
            "second time. The C keeps none, so have `forward` take a whole window and start afresh."
        )
    return DataError(
        "The module draws random numbers even in eval mode: the same window gives another output "
        "each time. Give dropout `training=self.training`, and add noise only in training."
    )


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Keep the caller's random numbers, and keep out logs and attention's fused kernel."""
    fused, level = torch.backends.mha.get_fastpath_enabled(), logging.root.manager.disable
    logging.disable()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(fused)
        logging.disable(level)


def _traced(module: nn.Module, window: Tensor) -> OnnxForm:
    """Export by tracing, which takes a fraction of a second."""
    buffer: Any = io.BytesIO()
    with warnings.catch_warnings(record=True, action="always") as said:
        torch.onnx.export(module, (window,), buffer, dynamo=False, opset_version=18, **_NAMES)
    frozen = (
        f"{Path(each.filename).name} line {each.lineno}"
        for each in said
        if each.category is torch.jit.TracerWarning  # type: ignore[attr-defined]
        and not Path(each.filename).is_relative_to(Path(torch.__file__).parent)
    )
    model = ir.from_proto(onnx.load_from_string(buffer.getvalue()))
    # Tracing writes each padding and reshape as arithmetic on shapes.
    optimize_ir(model, should_fold=lambda node: node.op_type == "ConstantOfShape" or None)
    return OnnxForm(_without_paths(ir.to_proto(model)), tuple(dict.fromkeys(frozen)))


def _captured(module: nn.Module, window: Tensor) -> OnnxForm:
    """Export through `torch.export`, which takes seconds but knows more operators."""
    with redirect_stderr(io.StringIO()):  # It prints whole graphs when it fails.
        program = torch.onnx.export(module, (window,), dynamo=True, verbose=False, **_NAMES)
    assert program is not None
    return OnnxForm(_without_paths(program.model_proto))


def _without_paths(model: onnx.ModelProto) -> bytes:
    graph = model.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info):
        part.ClearField("doc_string")  # these two hold stack traces, and so source paths
        part.ClearField("metadata_props")
    return bytes(model.SerializeToString())
