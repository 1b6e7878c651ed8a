"""From filters to steps: one kernel call, or a chain that runs in tiles."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from muforge_export.codegen import operators
from muforge_export.codegen.filters.kernels import Kernel, axis_fields, choose_kernel, kernel_call
from muforge_export.codegen.filters.layer import Filter
from muforge_export.codegen.filters.parse import OPERATORS, next_reader, parse_filter
from muforge_export.codegen.filters.tiling import Chain, Cut, Work, plan_chain
from muforge_export.codegen.step import (
    Call,
    Context,
    Function,
    Lowering,
    Step,
    Struct,
    Value,
    View,
)
from muforge_export.graph import Node

_SCRATCH_BYTES = 4096  # for a batch of patches, unless the least batch needs more
_INNER_LOOPS = {"portable": (), "dsp": ("mf_dsp.h",), "helium": ("mf_helium.h",)}
_STAGE_PARAMETERS = "const mf_span *tile, const void *in, void *out, MF_UNUSED void *scratch"


def _lower(node: Node, context: Context) -> Step | View:
    layer = parse_filter(node, context)
    if layer is None:
        return operators.LOWERINGS[node.op](node, context)
    source_stays = context.sole_consumer(layer.source.name) is None
    if chain := plan_chain(_run_from(layer, context), context.isa, source_stays):
        layers = [stage.layer for stage in chain.stages]
        return _step(layers, list(chain.kernels), _chain_call(chain), chain.scratch_bytes, context)
    kernel = choose_kernel(layer, context.isa, layer.positions, _SCRATCH_BYTES)
    if layer.batches > 1:
        call = _batches_call(layer, kernel)
    else:
        call = kernel_call(layer, kernel, ("NULL", "in0", "out"), {})
    return _step([layer], [kernel], call, kernel.scratch_bytes, context)


def _run_from(first: Filter, context: Context) -> Iterator[Filter]:
    """Yield `first`, and the filters that follow it with nothing but reshapes between."""
    layer = first
    while True:
        yield layer
        path = next_reader(layer.output.name, context)
        following = parse_filter(path[-1], context) if path else None
        if following is None:
            return
        layer = replace(following, nodes=(*path[:-1], *following.nodes))


def _step(
    layers: list[Filter], kernels: list[Kernel], call: Call, scratch_bytes: int, context: Context
) -> Step:
    return Step(
        nodes=tuple(node for layer in layers for node in layer.nodes),
        inputs=(layers[0].source.name,),
        output=layers[-1].output.name,
        calls=(call,),
        scratch_bytes=scratch_bytes,
        macs=sum(layer.macs for layer in layers),
        headers=(*_INNER_LOOPS[context.isa], *(kernel.header for kernel in kernels)),
    )


def _chain_call(chain: Chain) -> Call:
    lines = [chain.stages[0].source.lines, *chain.capacities, chain.stages[-1].output.lines]
    stages = []
    for index, (stage, kernel) in enumerate(zip(chain.stages, chain.kernels, strict=True)):
        tiled = axis_fields(stage.axis, tiled=True)
        changes: dict[str, Value] = {"rows": tiled}
        if not stage.by_rows:
            changes = {
                "columns": tiled,
                "in_pitch": lines[index] * stage.layer.in_channels,
                "out_pitch": lines[index + 1] * stage.layer.out_channels,
            }
        buffer = stage.output._replace(lines=lines[index + 1])
        stages.append(_stage(stage.layer, kernel, changes, buffer, chain.offsets[index]))
    return _tiling_call(stages, np.array(chain.schedule, np.int32), 0, chain.scratch_bytes)


def _batches_call(layer: Filter, kernel: Kernel) -> Call:
    """Run each member of a batch as one line of a chain with one stage."""
    schedule = np.array([[Work(1, 1, 0, i, i, 0)] for i in range(layer.batches)], np.int32)
    stage = _stage(layer, kernel, {}, Cut(1, 1, layer.output.nbytes // layer.batches), 0)
    line_bytes = layer.source.nbytes // layer.batches
    return _tiling_call([stage], schedule, line_bytes, kernel.scratch_bytes)


def _stage(
    layer: Filter, kernel: Kernel, changes: dict[str, Value], buffer: Cut, offset: int
) -> dict[str, Value]:
    call = kernel_call(layer, kernel, ("tile", "in", "out"), changes)
    return {
        "run": Function(_STAGE_PARAMETERS, call),
        "buffer": offset,
        "line_bytes": buffer.line_bytes,
        "rows": buffer.rows,
        "row_bytes": buffer.lines * buffer.line_bytes,
    }


def _tiling_call(
    stages: list[dict[str, Value]], schedule: np.ndarray, line_bytes: int, scratch_bytes: int
) -> Call:
    fields: dict[str, Value] = {
        "tiles": len(schedule),
        "stage_count": len(stages),
        "line_bytes": line_bytes,
        "schedule": schedule,
        "stages": tuple(stages),
    }
    scratch = "scratch" if scratch_bytes else "NULL"
    return Call("mf_chain.h", "mf_chain", (Struct("mf_tiling", fields), "in0", "out", scratch))


LOWERINGS: dict[str, Lowering] = dict.fromkeys((*OPERATORS, "PAD"), _lower)
