"""From layers to steps: one kernel call, or several layers fused depth-first."""

from dataclasses import replace

import numpy as np

from muforge_export.codegen import operators
from muforge_export.codegen.conv.fusion import MOST_LAYERS, Memory, plan_fusion
from muforge_export.codegen.conv.kernel import Fields, Kernel, kernel_call
from muforge_export.codegen.conv.kernels import choose_kernel
from muforge_export.codegen.conv.layer import ConvLayer
from muforge_export.codegen.conv.parse import OPERATORS, next_reader, parse_layer
from muforge_export.codegen.conv.tiles import Fusion, LineLayout, Work
from muforge_export.codegen.step import (
    CFunction,
    Context,
    CStruct,
    KernelCall,
    Lowering,
    Step,
    View,
)
from muforge_export.graph import Node, TfliteGraph

_TILE_PARAMETERS = "const mf_span *tile, const void *in, void *out, MF_UNUSED void *scratch"
_TILE_BUFFERS = ("tile", "in", "out")
_JOINS = ("ADD", "SUB", "MUL")


def _lower(node: Node, context: Context) -> Step | View:
    layer = parse_layer(node, context)
    if layer is None:
        return operators.LOWERINGS[node.op](node, context)
    source = context.arena_bytes_of(layer.source.name)
    memory = Memory(
        model_input=sum(context.tensors[name].nbytes for name in context.graph.given),
        source=source,
        source_stays=context.is_read_after(layer.source.name, node),
        others=context.held_bytes(node) - source,
        peak=context.peak_bytes,
    )
    run = _run_from(layer, context)
    join = _residual_join(run, context)
    if fusion := plan_fusion(run, context.target, memory, join is not None):
        context.peak_bytes = max(context.peak_bytes, memory.needs_fused(fusion))
        return _fusion_step(fusion, join if fusion.joined else None, context)
    kernel = choose_kernel(layer, context.target)
    context.peak_bytes = max(context.peak_bytes, memory.needs_alone(layer, kernel))
    if layer.batches > 1:
        return _step([layer], _batches_call(layer, kernel), kernel.scratch_bytes)
    step = _step([layer], kernel_call(layer, kernel, ("NULL", "in0", "out")), kernel.scratch_bytes)
    period = layer.in_channels * layer.element_size if kernel.by_channel else 1
    return replace(step, lead=kernel.lead(layer), lead_period=period)


def _run_from(first: ConvLayer, context: Context) -> list[ConvLayer]:
    """Return `first` and what follows with only reshapes between: one more than can be fused."""
    run = [first]
    while len(run) <= MOST_LAYERS and (path := next_reader(run[-1].output.name, context)):
        if (following := parse_layer(path[-1], context)) is None:
            break
        run.append(replace(following, nodes=(*path[:-1], *following.nodes)))
    return run


def _residual_join(run: list[ConvLayer], context: Context) -> Node | None:
    """Return the operator that combines a run's output with its input, and reads that last."""
    source, output = run[0].source, run[-1].output
    join = context.sole_consumer(output.name)
    if join is None or join.op not in _JOINS or set(join.inputs) != {source.name, output.name}:
        return None
    alike = (source.shape, source.dtype) == (output.shape, output.dtype)
    # Helium loses more time in tiles than the RAM is worth.
    worth_it = context.target.small or context.target.isa != "helium"
    return join if alike and worth_it and not context.is_read_after(source.name, join) else None


def _step(layers: list[ConvLayer], call: KernelCall, scratch_bytes: int) -> Step:
    return Step(
        nodes=tuple(node for layer in layers for node in layer.nodes),
        inputs=(layers[0].source.name,),
        output=layers[-1].output.name,
        calls=(call,),
        scratch_bytes=scratch_bytes,
        macs=sum(layer.macs for layer in layers),
    )


def _fusion_step(fusion: Fusion, join: Node | None, context: Context) -> Step:
    source, output = fusion.layers[0].source, fusion.layers[-1].output
    lines = [source.lines, *fusion.capacities, output.lines]
    layers = []
    for index, (tiled, kernel) in enumerate(zip(fusion.layers, fusion.kernels, strict=True)):
        conv = tiled.conv
        if tiled.by_rows:
            call = kernel_call(conv, kernel, _TILE_BUFFERS, "rows")
        else:
            in_pitch, out_pitch = (
                lines[index] * conv.in_channels,
                lines[index + 1] * conv.out_channels,
            )
            call = kernel_call(
                conv, kernel, _TILE_BUFFERS, "columns", in_pitch=in_pitch, out_pitch=out_pitch
            )
        buffer = tiled.output._replace(lines=lines[index + 1])
        layers.append(_tiled_layer(call, buffer) | {"buffer": [*fusion.layout.buffers, 0][index]})
    convs = [tiled.conv for tiled in fusion.layers]
    fields = _fusion_fields(layers, fusion.schedule, fusion.layout.scratch)
    if join:
        fields["join"] = _join_function(join, convs[0].source.name, output.line_bytes, context)
    step = _step(convs, _fusion_call(fields, fusion.scratch_bytes), fusion.scratch_bytes)
    step = replace(step, lead=fusion.lead)
    return replace(step, nodes=(*step.nodes, join), output=join.output) if join else step


def _join_function(join: Node, source: str, line_bytes: int, context: Context) -> CFunction:
    """Lower the operator for a single line, whose result replaces the layers' output."""
    shape = (line_bytes // np.dtype(context.tensors[source].dtype).itemsize,)
    tensors = {n: replace(context.tensors[n], shape=shape) for n in (*join.inputs, join.output)}
    line = TfliteGraph(tensors, (join,), join.inputs, join.outputs)
    step = operators.LOWERINGS[join.op](join, Context(line, context.target))
    assert isinstance(step, Step)
    names = {f"in{i}": "in" if name == source else "out" for i, name in enumerate(join.inputs)}
    (call,) = step.calls
    arguments = tuple(names.get(v, v) if isinstance(v, str) else v for v in call.arguments)
    return CFunction("const void *in, void *out", replace(call, arguments=arguments))


def _batches_call(layer: ConvLayer, kernel: Kernel) -> KernelCall:
    """Run each member of a batch as one line of a fusion of one layer."""
    schedule = [Work(0, 1, 1, 0, i, i, 0) for i in range(layer.batches)]
    output = LineLayout(1, 1, layer.output.nbytes // layer.batches)
    alone = _tiled_layer(kernel_call(layer, kernel, _TILE_BUFFERS), output)
    fields = _fusion_fields([alone], schedule, [0] * len(schedule))
    fields["line_bytes"] = layer.source.nbytes // layer.batches
    return _fusion_call(fields, kernel.scratch_bytes)


def _tiled_layer(call: KernelCall, buffer: LineLayout) -> Fields:
    return {
        "run": CFunction(_TILE_PARAMETERS, call),
        "line_bytes": buffer.line_bytes,
        "rows": buffer.rows,
        "row_bytes": buffer.lines * buffer.line_bytes,
    }


def _fusion_fields(layers: list[Fields], schedule: list[Work], scratch: list[int]) -> Fields:
    return {
        "tiles": len(schedule),
        "layer_count": len(layers),
        "schedule": np.column_stack([schedule, scratch]).astype(np.int32),
        "layers": tuple(layers),
    }


def _fusion_call(fields: Fields, scratch_bytes: int) -> KernelCall:
    scratch = "scratch" if scratch_bytes else "NULL"
    arguments = (CStruct("mf_fusion_params", fields), "in0", "out", scratch)
    return KernelCall("mf_fusion.h", "mf_fusion", arguments)


LOWERINGS: dict[str, Lowering] = dict.fromkeys((*OPERATORS, "PAD"), _lower)
