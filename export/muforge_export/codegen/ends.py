"""Getting each output, and each new value of the state, into the caller's buffer for it."""

from collections.abc import Sequence
from dataclasses import replace

from muforge_export.codegen.step import KernelCall, Step, Views
from muforge_export.graph import State, TfliteGraph


def settle_ends(
    graph: TfliteGraph, steps: Sequence[Step], views: Views
) -> tuple[TfliteGraph, list[Step]]:
    """Return a graph in which each output and written state is all of what one step computes.

    That step can write straight into the caller's buffer. Where there is none, a copy is added
    after the last step: for a part of a tensor, one that is given or wanted twice, and a state
    whose old value is still to be read.
    """
    tensors, settled = dict(graph.tensors), list(steps)
    unclaimed = {step.output: index for index, step in enumerate(steps)}
    last_read = {views.of(name).source: i for i, step in enumerate(steps) for name in step.inputs}
    last_read |= {views.of(name).source: len(steps) for name in graph.kept}

    def copy(name: str) -> str:
        view, target = views.of(name), f"{name}#copy{len(settled)}"
        tensors[target] = replace(tensors[name], data=None)  # Reports know it by its old name.
        arguments = ("out", f"(const char *)in0 + {view.offset}", tensors[name].nbytes)
        call = KernelCall("mf_base.h", "memcpy", arguments)
        settled.append(Step((), (view.source,), target, (call,)))
        return target

    def claim(name: str, after: int = -1) -> str:
        root = views.of(name).source
        if unclaimed.get(root, -1) <= after or tensors[root].nbytes != tensors[name].nbytes:
            return copy(name)
        del unclaimed[root]
        return name

    outputs = tuple(claim(name) for name in graph.outputs)
    # Old state that becomes new state is put aside first, since two may change places.
    old = {read for read, _ in graph.state}
    aside = [(read, copy(new) if views.of(new).source in old else new) for read, new in graph.state]
    state = tuple(State(read, claim(new, last_read.get(read, -1))) for read, new in aside)
    return replace(graph, tensors=tensors, outputs=outputs, state=state), settled
