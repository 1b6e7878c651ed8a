"""A PyTorch module's own outputs, and its export to ONNX. The module is left as it was."""

import io
import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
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

# A batch of inputs; or one for each argument of `forward`, by name and in its order.
Examples = Tensor | NDArray[Any] | Mapping[str, NDArray[Any]]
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


def onnx_forms(module: nn.Module, example: Examples) -> Iterator[OnnxForm]:
    """Yield what each of PyTorch's exporters makes of a module, the quickest first."""
    first = {
        name: torch.as_tensor(batch[:1]).detach().cpu().float().numpy()
        for name, batch in _by_name(example).items()
    }
    failures = []
    for export in (_traced, _captured):
        try:
            with _undisturbed():
                given = tuple(map(torch.tensor, first.values()))
                with torch.no_grad():
                    outputs = list(_named_outputs(working_copy(module)(*given)))
                names = {"input_names": list(first), "output_names": outputs}
                form = export(working_copy(module), given, names)
        except Exception as error:  # The exporters run the user's code, which may raise anything.
            failures.append(error)
        else:
            yield form
    if len(failures) == 2:
        run_module(module, first)
        cause = str(failures[-1].__cause__ or failures[-1]).strip().partition("\n")[0]
        raise DataError(f"PyTorch cannot export this module to ONNX: {cause}") from failures[-1]


def run_module(module: nn.Module, examples: Examples) -> NDArray[np.float32]:
    """Return a module's outputs for each window, as (windows, values), if that is all it reads."""
    windows = list(zip(*_by_name(examples).values(), strict=True))
    with _undisturbed():
        running = working_copy(module)
        outputs = [_output(running, window) for window in windows]
        if len({output.shape for output in outputs}) > 1:
            raise DataError("The size of the module's output depends on its input. Make it fixed.")
        for window, output in zip(windows[:_REPEATED_WINDOWS], outputs, strict=False):
            if not np.allclose(_output(running, window), output, 1e-5, 0, equal_nan=True):
                raise _unrepeatable(module, window)
    return np.stack(outputs)


def _by_name(examples: Examples) -> Mapping[str, Any]:
    return examples if isinstance(examples, Mapping) else {"input": examples}


def _named_outputs(result: Any, name: str = "") -> dict[str, Tensor]:
    """Return the tensors of what `forward` gave, in the order in which exporters flatten them."""
    if isinstance(result, Tensor):
        return {name or "logits": result}
    if isinstance(result, tuple | list):
        usual = [f"{name or 'output'}{'_' * bool(name)}{i}" for i in range(len(result))]
        result = dict(zip(getattr(result, "_fields", usual), result, strict=True))
    if not isinstance(result, Mapping) or not result:
        raise DataError(
            f"The module returns a {type(result).__name__}. Wrap it so that it returns its logits: "
            "a tensor, or a tuple or dict of tensors."
        )
    return {k: x for key, part in result.items() for k, x in _named_outputs(part, str(key)).items()}


def _output(module: nn.Module, window: Sequence[Any]) -> NDArray[np.float32]:
    try:
        with torch.no_grad():
            output = module(*(torch.tensor(x[None], dtype=torch.float32) for x in window))
    except Exception as error:  # The user's code may raise anything.
        shapes = " and ".join(str((1, *x.shape)) for x in window)
        raise DataError(
            f"The module cannot run on an input of shape {shapes}. It raises "
            f'{type(error).__name__}: "{" ".join(str(error).split())}". Give windows shaped as '
            "its `forward` takes them, with the trials first."
        ) from error
    return np.hstack([x.detach().float().numpy().ravel() for x in _named_outputs(output).values()])


def _unrepeatable(module: nn.Module, window: Sequence[Any]) -> DataError:
    first, second = (_output(working_copy(module), window) for _ in range(2))
    if np.array_equal(first, second, equal_nan=True):
        return DataError(
            "The module keeps state from call to call: the same window gives another output the "
            "second time. Have `forward` take that state and return it, and pair them by --state."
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


def _traced(module: nn.Module, given: tuple[Tensor, ...], names: dict[str, Any]) -> OnnxForm:
    """Export by tracing, which takes a fraction of a second."""
    buffer: Any = io.BytesIO()
    with warnings.catch_warnings(record=True, action="always") as said:
        torch.onnx.export(module, given, buffer, dynamo=False, opset_version=18, **names)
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


def _captured(module: nn.Module, given: tuple[Tensor, ...], names: dict[str, Any]) -> OnnxForm:
    """Export through `torch.export`, which takes seconds but knows more operators."""
    with redirect_stderr(io.StringIO()):  # It prints whole graphs when it fails.
        program = torch.onnx.export(module, given, dynamo=True, verbose=False, **names)
    assert program is not None
    return OnnxForm(_without_paths(program.model_proto))


def _without_paths(model: onnx.ModelProto) -> bytes:
    graph = model.graph
    for part in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info):
        part.ClearField("doc_string")  # these two hold stack traces, and so source paths
        part.ClearField("metadata_props")
    return bytes(model.SerializeToString())
