"""The static memory plan: a place in the caller's buffers for each tensor and scratch area."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import lcm
from typing import NamedTuple

from muforge_export.codegen.packing import ALIGNMENT, Block, extent, pack, round_up
from muforge_export.codegen.step import Step, Views
from muforge_export.graph import TfliteGraph

__all__ = ["ALIGNMENT", "LoopStep", "MemoryPlan", "Place", "Planned", "plan_memory", "round_up"]


@dataclass(frozen=True)
class Place:
    """`offset` bytes into `base`: "arena", "state", "input" or "output".

    Where there are several inputs or outputs, they are "input0", "input1" and so on.
    """

    base: str
    offset: int = 0


@dataclass(frozen=True)
class MemoryPlan:
    """Places by tensor name, and per step its scratch area and the arena bytes then in use.

    Of the buffers that are written, only the state must keep its bytes from one call to the next.
    """

    places: dict[str, Place]
    scratch: dict[int, Place]
    live_bytes: list[int]
    arena_bytes: int
    state_bytes: int


class Planned(NamedTuple):
    """A graph as steps, with the places of their buffers."""

    graph: TfliteGraph
    steps: Sequence[Step]
    plan: MemoryPlan


@dataclass(frozen=True, kw_only=True)
class LoopStep(Step):
    """The step of a LOOP. Its scratch area is the arena of its `body`."""

    body: Planned


def plan_memory(graph: TfliteGraph, steps: Sequence[Step], views: Views) -> MemoryPlan:
    """Place every activation so that none is overwritten while it is still needed.

    The graph and steps are those that `settle_ends` gives.
    """
    outside, state_bytes = _place_ends(graph, views)
    blocks = _tensor_blocks(graph, steps, views, outside)
    scratch = {i: Block(s.scratch_bytes, i, i) for i, s in enumerate(steps) if s.scratch_bytes}

    live: list[list[Block]] = [[] for _ in steps]
    every_block = [*blocks.values(), *scratch.values()]
    for block in every_block:
        for index in range(block.first, block.last + 1):
            live[index].append(block)
    offsets = pack(every_block, live)

    places = outside | {name: Place("arena", offsets[block]) for name, block in blocks.items()}
    for name, view in views.items():
        if owner := places.get(view.source):
            places[name] = Place(owner.base, owner.offset + view.offset)
    return MemoryPlan(
        places,
        {index: Place("arena", offsets[block]) for index, block in scratch.items()},
        [_covered_bytes(blocks_now, offsets) for blocks_now in live],
        extent(offsets),
        state_bytes,
    )


def _place_ends(graph: TfliteGraph, views: Views) -> tuple[dict[str, Place], int]:
    """Return the places of the tensors that lie outside the arena, and the size of the state."""
    places, state_bytes = {}, 0
    for base, names in (("input", graph.inputs), ("output", graph.outputs)):
        for index, name in enumerate(names):
            places[views.of(name).source] = Place(base if len(names) == 1 else f"{base}{index}")
    for read, written in graph.state:
        places[read] = places[views.of(written).source] = Place("state", state_bytes)
        state_bytes += round_up(graph.tensors[read].nbytes, ALIGNMENT)
    return places, state_bytes


def _tensor_blocks(
    graph: TfliteGraph, steps: Sequence[Step], views: Views, outside: dict[str, Place]
) -> dict[str, Block]:
    blocks: dict[str, Block] = {}
    for index, step in enumerate(steps):
        output = Block(graph.tensors[step.output].nbytes, index, index)
        output.period = lcm(step.lead_period, ALIGNMENT)
        for name in step.inputs:
            view = views.of(name)
            if block := blocks.get(view.source):
                block.last = index
                if step.lead is not None:
                    spared = name in step.spared or view.offset % step.lead_period
                    lead = output.size if spared else step.lead - view.offset
                    output.leads[block] = max(lead, output.leads.get(block, lead))
        if step.output not in outside:
            blocks[step.output] = output
    for block in blocks.values():
        block.leads = {old: lead for old, lead in block.leads.items() if old.last == block.first}
    return blocks


def _covered_bytes(blocks: list[Block], offsets: dict[Block, int]) -> int:
    covered = reached = 0
    for start, end in sorted((offsets[block], offsets[block] + block.size) for block in blocks):
        covered += max(0, end - max(start, reached))
        reached = max(reached, end)
    return covered
