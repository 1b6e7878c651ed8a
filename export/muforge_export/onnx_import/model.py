"""Opening an ONNX model, and bringing an old or untidy one to the form that the rest expects."""

from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import onnx
import onnx.inliner
import onnx.version_converter

from muforge_export.child import ChildError
from muforge_export.errors import ModelError
from muforge_export.onnx_import.ends import dtype_of, given_values
from muforge_export.worker import in_worker

MAX_MODEL_BYTES = 256 << 20
_OLDEST_OPSET, _CONVERTED_TO = 9, 13
_WEIGHTS_APART_FROM_INPUTS = 4  # the IR version that first allows it


def load_onnx(path: Path | str) -> onnx.ModelProto:
    """Read a model and any weights stored beside it. A dynamic batch axis becomes 1."""
    path = Path(path)
    if not path.is_file():
        raise ModelError(f"{path} is not a file. Give the path of an .onnx model.")
    if path.stat().st_size > MAX_MODEL_BYTES:
        raise ModelError(
            f"{path.name} is over {MAX_MODEL_BYTES >> 20} MB, far more than a microcontroller "
            "holds. Export a smaller model."
        )
    try:
        model = onnx.load(path, format="protobuf", load_external_data=False)
        _check_text(model)
    except Exception as error:  # protobuf has no common base for its errors
        raise ModelError(
            f"{path.name} is damaged or is not an ONNX file. Write it with torch.onnx.export."
        ) from error
    try:
        onnx.load_external_data_for_model(model, str(path.parent))
    except (OSError, ValueError, onnx.checker.ValidationError) as error:
        raise ModelError(
            f"{path.name} keeps its weights in another file, which cannot be read ({error}). "
            "Put that file beside it, or export with external_data=False."
        ) from error
    if not (model.graph.node and model.graph.output and given_values(model)):
        raise ModelError(
            f"{path.name} lacks operators, an input or an output. Write it with torch.onnx.export."
        )
    for value in given_values(model):
        dtype_of(value)
        axes = value.type.tensor_type.shape.dim
        if axes and axes[0].dim_value < 1:
            axes[0].dim_value = 1
    return brought_up_to_date(model)


def _check_text(message: Any) -> None:
    """Protobuf hands back bytes for a name that is not UTF-8."""
    for field, content in message.ListFields():
        if field.type not in (field.TYPE_STRING, field.TYPE_MESSAGE) or field.name == "doc_string":
            continue
        is_one = isinstance(content, str | bytes) or hasattr(content, "ListFields")
        for each in [content] if is_one else content:
            if isinstance(each, bytes):
                each.decode()
            elif not isinstance(each, str):
                _check_text(each)


def brought_up_to_date(model: onnx.ModelProto) -> onnx.ModelProto:
    """Return a model with its nodes in order, its functions inlined and a recent enough opset."""
    _sort(model.graph)
    is_old = opset_version(model) < _OLDEST_OPSET
    if not (is_old or model.functions or any(n.op_type == "Upsample" for n in model.graph.node)):
        return model
    try:
        return onnx.load_from_string(in_worker(_converted, model.SerializeToString()))
    except ChildError as error:
        raise ModelError(
            f"ONNX's converter cannot bring the model from opset {opset_version(model)} to "
            f"{_CONVERTED_TO}: {error}. Export it again, with opset 17 or later."
        ) from error


def _converted(content: bytes) -> bytes:
    model = onnx.load_from_string(content)
    try:
        model = onnx.inliner.inline_local_functions(model) if model.functions else model
        if opset_version(model) <= _OLDEST_OPSET:
            model.ir_version = max(model.ir_version, _WEIGHTS_APART_FROM_INPUTS)
            model = onnx.version_converter.convert_version(model, _CONVERTED_TO)
    except Exception as error:  # ONNX's native code has no common base for its errors
        raise ChildError(" ".join(str(error).split())[-300:].rstrip(".")) from None
    return bytes(model.SerializeToString())


def opset_version(model: onnx.ModelProto) -> int:
    """Return the version of the standard operators that the model uses."""
    versions = (each.version for each in model.opset_import if each.domain in ("", "ai.onnx"))
    return int(max(versions, default=1))


def subgraphs(node: onnx.NodeProto) -> list[onnx.GraphProto]:
    return [attribute.g for attribute in node.attribute if attribute.HasField("g")]


def reads(node: onnx.NodeProto) -> set[str]:
    """Return the names that a node reads, or any node inside it."""
    inner = (reads(inner) for graph in subgraphs(node) for inner in graph.node)
    return set(node.input).union(*inner) - {""}


def _sort(graph: onnx.GraphProto) -> None:
    """Put each node after those that it reads, unless it is already."""
    makers = {name: index for index, node in enumerate(graph.node) for name in node.output}
    needs = {
        i: [makers[x] for x in reads(node) if x in makers] for i, node in enumerate(graph.node)
    }
    if all(max(earlier, default=-1) < index for index, earlier in needs.items()):
        return
    try:
        order = TopologicalSorter({i: sorted(earlier) for i, earlier in needs.items()})
        nodes = [graph.node[index] for index in order.static_order()]
    except CycleError as error:
        raise ModelError(
            "The model's nodes read each other in a circle. Export it again."
        ) from error
    in_order = onnx.GraphProto(node=nodes)
    graph.ClearField("node")
    graph.MergeFrom(in_order)
