"""From layers to steps: one kernel call, or several layers fused depth-first."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from muforge_export.codegen import operators
from muforge_export.codegen.conv.fusion import Fusion, LineLayout, Work, plan_fusion
from muforge_export.codegen.conv.kernels import Kernel, axis_fields, choose_kernel, kernel_call
from muforge_export.codegen.conv.layer import ConvLayer
from muforge_export.codegen.conv.parse import OPERATORS, next_reader, parse_layer
from muforge_export.codegen.step import (
    CFunction,
    Context,
    CStruct,
    KernelCall,
    Lowering,
    Step,
    Value,
    View,
)
from muforge_export.graph import Node

_SCRATCH_BYTES = 4096  # for a batch of patches, unless the least batch needs more
_TILE_PARAMETERS = "const mf_span *tile, const void *in, void *out, MF_UNUSED void *scratch"


def _lower(node: Node, context: Context) -> Step | View:
    layer = parse_layer(node, context)
    if layer is None:
        return operators.LOWERINGS[node.op](node, context)
    source_stays = context.sole_consumer(layer.source.name) is None
    if fusion := plan_fusion(_run_from(layer, context), context.target.isa, source_stays):
        layers = [tiled.conv for tiled in fusion.layers]
        return _step(layers, _fusion_call(fusion), fusion.scratch_bytes)
    kernel = choose_kernel(layer, context.target.isa, layer.positions, _SCRATCH_BYTES)
    if layer.batches > 1:
        call = _batches_call(layer, kernel)
    else:
        call = kernel_call(layer, kernel, ("NULL", "in0", "out"), {})
    return _step([layer], call, kernel.scratch_bytes)


def _run_from(first: ConvLayer, context: Context) -> Iterator[ConvLayer]:
    """Yield `first`, and the layers that follow it with nothing but reshapes between."""
    layer = first
    while True:
        yield layer
        path = next_reader(layer.output.name, context)
        following = parse_layer(path[-1], context) if path else None
        if following is None:
            return
        layer = replace(following, nodes=(*path[:-1], *following.nodes))


def _step(layers: list[ConvLayer], call: KernelCall, scratch_bytes: int) -> Step:
    return Step(
        nodes=tuple(node for layer in layers for node in layer.nodes),
        inputs=(layers[0].source.name,),
        output=layers[-1].output.name,
        calls=(call,),
        scratch_bytes=scratch_bytes,
        macs=sum(layer.macs for layer in layers),
    )


def _fusion_call(fusion: Fusion) -> KernelCall:
    lines = [fusion.layers[0].source.lines, *fusion.capacities, fusion.layers[-1].output.lines]
    layers = []
    for index, (tiled, kernel) in enumerate(zip(fusion.layers, fusion.kernels, strict=True)):
        axis = axis_fields(tiled.axis, tiled=True)
        changes: dict[str, Value] = {"rows": axis}
        if not tiled.by_rows:
            changes = {
                "columns": axis,
                "in_pitch": lines[index] * tiled.conv.in_channels,
                "out_pitch": lines[index + 1] * tiled.conv.out_channels,
            }
        buffer = tiled.output._replace(lines=lines[index + 1])
        layers.append(_tiled_layer(tiled.conv, kernel, changes, buffer, fusion.offsets[index]))
    return _schedule_call(layers, np.array(fusion.schedule, np.int32), 0, fusion.scratch_bytes)


def _batches_call(layer: ConvLayer, kernel: Kernel) -> KernelCall:
    """Run each member of a batch as one line of a fusion of one layer."""
    schedule = np.array([[Work(1, 1, 0, i, i, 0)] for i in range(layer.batches)], np.int32)
    output = LineLayout(1, 1, layer.output.nbytes // layer.batches)
    alone = _tiled_layer(layer, kernel, {}, output, 0)
    line_bytes = layer.source.nbytes // layer.batches
    return _schedule_call([alone], schedule, line_bytes, kernel.scratch_bytes)


def _tiled_layer(
    layer: ConvLayer, kernel: Kernel, changes: dict[str, Value], buffer: LineLayout, offset: int
) -> dict[str, Value]:
    call = kernel_call(layer, kernel, ("tile", "in", "out"), changes)
    return {
        "run": CFunction(_TILE_PARAMETERS, call),
        "buffer": offset,
        "line_bytes": buffer.line_bytes,
        "rows": buffer.rows,
        "row_bytes": buffer.lines * buffer.line_bytes,
    }


def _schedule_call(
    layers: list[dict[str, Value]], schedule: np.ndarray, line_bytes: int, scratch_bytes: int
) -> KernelCall:
    fields: dict[str, Value] = {
        "tiles": len(schedule),
        "layer_count": len(layers),
        "line_bytes": line_bytes,
        "schedule": schedule,
        "layers": tuple(layers),
    }
    scratch = "scratch" if scratch_bytes else "NULL"
    arguments = (CStruct("mf_fusion_params", fields), "in0", "out", scratch)
    return KernelCall("mf_fusion.h", "mf_fusion", arguments)


LOWERINGS: dict[str, Lowering] = dict.fromkeys((*OPERATORS, "PAD"), _lower)
