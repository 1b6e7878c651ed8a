"""Small integer graphs for tests."""

from dataclasses import replace

import numpy as np

from muforge_export.graph import Node, Quantization, Tensor, TfliteGraph


def quantization(scale, zero_point=0, axis=0):
    """Per tensor for one scale, per channel for several, and None for none."""
    if scale is None:
        return None
    scales = tuple(np.atleast_1d(np.float32(scale)).tolist())
    return Quantization(scales, (int(zero_point),) * len(scales), axis)


class GraphBuilder:
    """Starts from an input tensor named `self.input`. Methods return the new tensor's name."""

    def __init__(self, shape, dtype="int8", scale=0.05, zero_point=0):
        self.tensors = {}
        self.nodes = []
        self.input = self.tensor(shape, dtype, quantization(scale, zero_point))

    def tensor(self, shape, dtype, quantized, data=None):
        name = f"t{len(self.tensors)}"
        self.tensors[name] = Tensor(name, tuple(map(int, shape)), dtype, quantized, data)
        return name

    def constant(self, values, dtype="int32", scale=None, zero_point=0, axis=0):
        data = np.asarray(values, dtype)
        return self.tensor(data.shape, dtype, quantization(scale, zero_point, axis), data)

    def add(self, op, inputs, shape=None, dtype=None, scale=None, zero_point=0, **options):
        """Append a node. Its output is like its first input in whatever is not given."""
        first = self.tensors[inputs[0]]
        dtype = dtype or first.dtype
        inherits = scale is None and dtype == first.dtype
        quantized = first.quantization if inherits else quantization(scale, zero_point)
        output = self.tensor(first.shape if shape is None else shape, dtype, quantized)
        self.nodes.append(Node(op, tuple(inputs), (output,), options))
        return output

    def graph(self):
        """The graph whose output is that of the last node."""
        return TfliteGraph(
            dict(self.tensors), tuple(self.nodes), (self.input,), (self.nodes[-1].output,)
        )


def random_inputs(graph, count=6, seed=0):
    """Inputs over the whole range: all least, all greatest, a narrow one, then uniform ones."""
    port, rng = graph.input_port, np.random.default_rng(seed)
    return port.join([_random_values(tensor, count, rng) for tensor in port.tensors])


def _random_values(tensor, count, rng):
    if tensor.dtype == "float32":
        return rng.normal(0, 3, (count, *tensor.shape)).astype(np.float32)
    limits = np.iinfo(tensor.dtype)
    inputs = rng.integers(limits.min, limits.max, (count, *tensor.shape), endpoint=True)
    if count > 3:
        inputs[0], inputs[1], inputs[2] = limits.min, limits.max, inputs[2] // 16
    return inputs.astype(tensor.dtype)


def side_by_side(graphs):
    """One graph that runs each of `graphs`, all of one type, on a part of its input."""
    sources = [graph.tensors[graph.input] for graph in graphs]
    b = GraphBuilder([sum(source.size for source in sources)], sources[0].dtype)
    start, results = 0, []
    for index, (graph, source) in enumerate(zip(graphs, sources, strict=True)):
        names = {name: f"g{index}/{name}" for name in graph.tensors}
        b.tensors |= {new: replace(graph.tensors[old], name=new) for old, new in names.items()}
        limits = [b.constant([start]), b.constant([source.size])]
        part = b.add("SLICE", [b.input, *limits], [source.size])
        b.nodes.append(Node("RESHAPE", (part, b.constant(source.shape)), (names[graph.input],)))
        for node in graph.nodes:
            inputs, outputs = (tuple(map(names.get, n)) for n in (node.inputs, node.outputs))
            b.nodes.append(replace(node, inputs=inputs, outputs=outputs))
        size = graph.tensors[graph.output].size
        results.append(b.add("RESHAPE", [names[graph.output], b.constant([size])], [size], scale=1))
        start += source.size
    b.add("CONCATENATION", results, [sum(b.tensors[name].size for name in results)])
    return b.graph()
