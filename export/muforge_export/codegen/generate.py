"""The way from a graph to C: simplify, lower each node to a step, plan memory, emit."""

import re
from operator import is_

from muforge_export.codegen import conv, operators
from muforge_export.codegen.emit import emit_program
from muforge_export.codegen.ends import settle_ends
from muforge_export.codegen.memory import plan_memory
from muforge_export.codegen.operators import floats
from muforge_export.codegen.program import Program
from muforge_export.codegen.prune import prune
from muforge_export.codegen.simplify import simplify
from muforge_export.codegen.step import Context, Lowering, Step, Target, View, Views, refuse
from muforge_export.errors import ModelError
from muforge_export.graph import Node, TfliteGraph

ISAS = ("portable", "dsp", "helium")
GOALS = ("speed", "size")
_MOST_CAUSES_SHOWN = 12
_SYSTEM_HEADERS = (
    "arduino",
    "features",
    "float",
    "limits",
    "math",
    "signal",
    "stddef",
    "stdint",
    "stdio",
    "stdlib",
    "string",
    "time",
)


def generate_c(
    graph: TfliteGraph, isa: str = "portable", prefix: str = "model", optimize: str = "speed"
) -> Program:
    """Generate C for `graph`, with kernels for `isa` and public names that start with `prefix`.

    Where speed costs RAM or flash, `optimize` chooses: "speed" or "size".
    """
    if optimize not in GOALS:
        raise ModelError(f"Cannot optimize for {optimize!r}. Choose {' or '.join(GOALS)}.")
    if isa not in ISAS:
        raise ModelError(f"Unknown instruction set {isa!r}. Choose one of {', '.join(ISAS)}.")
    check_prefix(prefix)
    if len(graph.given) != 1 or len(graph.kept) != 1:
        raise ModelError("The C takes one input, gives one output and keeps no state. Join them.")
    graph = prune(simplify(graph))
    steps, views = _lower(Context(graph, Target(isa, optimize == "size")))
    plans = []
    for order in _orders(steps, views):
        settled = settle_ends(graph, order, views)
        plans.append((*settled, plan_memory(*settled, views)))
    return emit_program(*min(plans, key=lambda plan: plan[2].arena_bytes), isa, prefix)


def _orders(steps: list[Step], views: Views) -> list[list[Step]]:
    """Return the steps as they come and, if that differs, with each as early as it can be.

    The second order is done sooner with a tensor that several branches read.
    """
    depths: dict[str, int] = {}
    for step in steps:
        sources = (depths.get(views.of(name).source, 0) for name in step.inputs)
        depths[step.output] = 1 + max(sources, default=0)
    by_depth = sorted(steps, key=lambda step: depths[step.output])
    return [steps] if all(map(is_, steps, by_depth)) else [steps, by_depth]


def check_prefix(prefix: str) -> None:
    """Refuse a prefix that cannot start C names and name files."""
    if not re.fullmatch(r"(?!mf_|mf$)[a-z]\w{0,39}", prefix, re.ASCII | re.IGNORECASE):
        raise ModelError(
            f"The name {prefix!r} cannot start C identifiers. Use up to 40 letters, digits and "
            "underscores, beginning with a letter and not with mf_, which the kernels use."
        )
    if prefix.lower() in _SYSTEM_HEADERS:
        raise ModelError(f"{prefix}.h would hide a system header. Choose another name.")


def _lower(context: Context) -> tuple[list[Step], Views]:
    graph = context.graph
    steps, views, causes = [], Views(), []
    fused: set[str] = set()
    for node in graph.nodes:
        if node.output in fused:
            continue
        try:
            lowered = _lowering(node, context)(node, context)
        except ModelError as error:
            causes.append(str(error))
            continue
        if isinstance(lowered, View):
            views.add(lowered)
        else:
            steps.append(lowered)
            fused.update(part.output for part in lowered.nodes)
    if causes:
        raise ModelError(_refusal(causes))
    position = {node.output: index for index, node in enumerate(graph.nodes)}
    steps.sort(key=lambda step: position[step.output])
    return steps, views


def _lowering(node: Node, context: Context) -> Lowering:
    is_float = context.tensors[node.output].dtype == "float32"
    lowerings = operators.LOWERINGS | (floats.LOWERINGS if is_float else conv.LOWERINGS)
    if node.op not in lowerings:
        refuse(node, f"this operator is not supported for {context.tensors[node.inputs[0]].dtype}")
    return lowerings[node.op]


def _refusal(causes: list[str]) -> str:
    lines = [f"  {cause}" for cause in causes[:_MOST_CAUSES_SHOWN]]
    if len(causes) > len(lines):
        lines.append(f"  and {len(causes) - len(lines)} more")
    return "\n".join(
        ["Cannot generate C for:", *lines, "Replace these layers; see docs/operators.md."]
    )
