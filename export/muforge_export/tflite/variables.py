"""TFLite's two kinds of variable, as a graph's state.

Fused recurrent operators write some of their own inputs. Resource variables are read and assigned
by operators of their own, and get their first values from a subgraph that runs once.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from math import prod

from muforge_export.arrays import Array
from muforge_export.errors import ModelError
from muforge_export.graph import Node, State, TfliteGraph

_Key = tuple[bytes | None, ...]


def fused_variables(graph: TfliteGraph) -> list[str]:
    """Return the inputs that fused recurrent operators also write."""
    return [name for node in graph.nodes for name in _variables_of(node)]


def _variables_of(node: Node) -> list[str]:
    return [] if node.obstacle else [node.inputs[position] for position in node.record.variables]


def with_fused_variables(graph: TfliteGraph, keep: int | None) -> TfliteGraph:
    """Give each fused operator its variables' new values as outputs, and `keep` them or not.

    Unless told, they are kept if an operator takes one step in a call. One that takes a sequence
    was trained to start it from zeros, and TFLite's users have to reset it before each call.
    """
    tensors, nodes = dict(graph.tensors), []
    for node in graph.nodes:
        written = [replace(tensors[name], name=f"{name}#next") for name in _variables_of(node)]
        tensors |= {tensor.name: replace(tensor, data=None) for tensor in written}
        nodes.append(replace(node, outputs=(*node.outputs, *(tensor.name for tensor in written))))
    if keep is None:
        fused = (tensors[node.inputs[0]].shape for node in nodes if _variables_of(node))
        keep = any(len(shape) < 3 or prod(shape[:2]) == 1 for shape in fused)
    return keeping_variables(replace(graph, tensors=tensors, nodes=tuple(nodes)), bool(keep))


def keeping_variables(graph: TfliteGraph, keep: bool) -> TfliteGraph:
    """Return the graph with the variables of fused operators as state, or else as constants."""
    names = fused_variables(graph)
    plain = [replace(graph.tensors[name], data=None) for name in names]
    tensors = {x.name: x if keep else replace(x, data=x.at_reset) for x in plain}
    state = [pair for pair in graph.state if pair.read not in names]
    state += [State(name, f"{name}#next") for name in names if keep]
    return replace(graph, tensors=graph.tensors | tensors, state=tuple(state))


def with_resource_variables(
    graph: TfliteGraph, subgraph: Callable[[int], TfliteGraph]
) -> TfliteGraph:
    """Return the graph with state in place of the operators that read and assign variables."""
    keys, tensors = _keys(graph.nodes), dict(graph.tensors)
    initial: dict[_Key, Array] = {}
    first: dict[_Key, str] = {}
    latest: dict[_Key, str] = {}
    nodes = []
    for node in graph.nodes:
        if node.op == "CALL_ONCE":
            initial |= _initial_values(subgraph(node.options["init_subgraph_index"]))
        elif node.op == "ASSIGN_VARIABLE":
            latest[keys[node.inputs[0]]] = node.inputs[1]
        elif node.op == "READ_VARIABLE" and (key := keys[node.inputs[0]]) not in latest:
            first[key] = latest[key] = node.output
        elif node.op == "READ_VARIABLE":
            shape = {"new_shape": tensors[node.output].shape}
            nodes.append(Node("RESHAPE", (latest[key],), node.outputs, shape))
        elif node.op != "VAR_HANDLE":
            nodes.append(node)
    state = []
    for key, name in first.items():
        read = tensors[name]
        if key not in initial:
            raise ModelError(f"Nothing sets the variable {name!r} at first. Convert it again.")
        values = initial[key].astype(read.dtype).reshape(read.shape)
        if latest[key] == name:
            tensors[name] = replace(read, data=values)
            continue
        state.append(State(name, latest[key]))
        if (values != read.at_reset).any():
            tensors[name] = replace(read, initial=values)
    return replace(graph, tensors=tensors, nodes=tuple(nodes), state=tuple(state))


def _keys(nodes: Iterable[Node]) -> dict[str, _Key]:
    """Return the variable that each handle stands for."""
    return {
        node.output: (node.options.get("container") or None, node.options.get("shared_name"))
        for node in nodes
        if node.op == "VAR_HANDLE"
    }


def _initial_values(graph: TfliteGraph) -> dict[_Key, Array]:
    keys, tensors = _keys(graph.nodes), graph.tensors
    values = {name: tensor.data for name, tensor in tensors.items() if tensor.data is not None}
    initial = {}
    for node in graph.nodes:
        if node.op in ("QUANTIZE", "DEQUANTIZE"):
            real = tensors[node.inputs[0]].dequantize(values[node.inputs[0]])
            values[node.output] = tensors[node.output].quantize(real)
        elif node.op == "ASSIGN_VARIABLE":
            initial[keys[node.inputs[0]]] = values[node.inputs[1]]
        elif node.op != "VAR_HANDLE":
            raise ModelError(
                f"The model computes its variables' first values with {node.op}. "
                "Make them constants, and convert it again."
            )
    return initial
