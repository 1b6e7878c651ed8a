"""The way from a graph to C: simplify, lower each node to a step, plan memory, emit."""

import re
from collections import defaultdict
from operator import is_

from muforge_export.codegen import conv, operators
from muforge_export.codegen.emit import emit_program
from muforge_export.codegen.ends import settle_ends
from muforge_export.codegen.memory import LoopStep, MemoryPlan, Planned, plan_memory
from muforge_export.codegen.operators import floats
from muforge_export.codegen.program import Program
from muforge_export.codegen.prune import prune
from muforge_export.codegen.simplify import simplify
from muforge_export.codegen.step import Context, Step, Target, View, Views, refuse
from muforge_export.errors import ModelError, NodeError, obstacles_error
from muforge_export.graph import Node, TfliteGraph

ISAS = ("portable", "dsp", "helium")
GOALS = ("speed", "size")
Obstacles = defaultdict[str, list[str]]
_CURE = "Replace these layers; see docs/models.md."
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
    target, obstacles = Target(isa, optimize == "size"), Obstacles(list)
    planned = _plan(graph, target, obstacles)
    if obstacles:
        raise obstacles_error("Cannot generate C for:", obstacles, _CURE)
    read = {*planned.graph.kept, *(name for node in planned.graph.nodes for name in node.inputs)}
    if read.isdisjoint(graph.inputs):
        raise ModelError("The model's output does not depend on its input. Export it again.")
    return emit_program(planned, isa, prefix)


def _plan(graph: TfliteGraph, target: Target, obstacles: Obstacles) -> Planned:
    """Lower a graph, and note the `obstacles`. Where there are any, the plan is empty."""
    graph = simplify(graph)
    graph = graph if any(node.obstacle for node in graph.nodes) else prune(graph)
    steps, views = _lower(Context(graph, target), obstacles)
    if obstacles:
        return Planned(graph, (), MemoryPlan({}, {}, [], 0, 0))
    settled = (settle_ends(graph, order, views) for order in _orders(steps, views))
    plans = (Planned(*each, plan_memory(*each, views)) for each in settled)
    return min(plans, key=lambda planned: planned.plan.arena_bytes)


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


def _lower(context: Context, obstacles: Obstacles) -> tuple[list[Step], Views]:
    graph = context.graph
    steps, views = [], Views()
    fused: set[str] = set()
    for node in graph.nodes:
        if node.output in fused:
            continue
        try:
            lowered = _lowered(node, context, obstacles)
        except ModelError as error:
            # A lowering may look ahead, and so refuse a later node, which has its own turn.
            if not isinstance(error, NodeError):
                obstacles[f"{node.op}: {error}"].append(node.output)
            elif error.place not in (places := obstacles[f"{error.op}: {error.cause}"]):
                places.append(error.place)
            continue
        if isinstance(lowered, View):
            views.add(lowered)
        else:
            steps.append(lowered)
            fused.update(part.output for part in lowered.nodes)
    position = {node.output: index for index, node in enumerate(graph.nodes)}
    steps.sort(key=lambda step: position[step.output])
    return steps, views


def _lowered(node: Node, context: Context, obstacles: Obstacles) -> Step | View:
    if node.obstacle:
        refuse(node, node.obstacle)
    if node.body:
        body = _plan(node.body, context.target, obstacles)
        macs = node.options["steps"] * sum(step.macs for step in body.steps)
        return LoopStep(
            (node,), node.inputs, node.output, (), body.plan.arena_bytes, macs, body=body
        )
    is_float = context.tensors[node.output].dtype == "float32"
    lowerings = operators.LOWERINGS | (floats.LOWERINGS if is_float else conv.LOWERINGS)
    if node.op not in lowerings:
        refuse(node, f"this operator is not supported for {context.tensors[node.inputs[0]].dtype}")
    return lowerings[node.op](node, context)
