"""From a float network, with its ranges and types, to a graph of TFLite's integer operators."""

from collections.abc import Callable, Set
from dataclasses import dataclass, field, replace

from muforge_export.graph import Node, State, Tensor, TfliteGraph
from muforge_export.network.layers import FloatGraph, Layer, Loop
from muforge_export.operators import Trait, names_with
from muforge_export.quantize.assembly import Assembly
from muforge_export.quantize.convolutions import emit_convolution, emit_pool, is_dense
from muforge_export.quantize.int16_activations import int16_elu, int16_steep_activation
from muforge_export.quantize.ranges import Ranges
from muforge_export.quantize.scales import covering, fixed_scale, per_tensor
from muforge_export.quantize.weights import Rounded

# LiteRT aborts on an int8 softmax whose input has a scale of 2 ** -26 or finer.
_FINEST_SOFTMAX = 2.0**-24


@dataclass
class Emitter:
    """Emits layers in order. A layer computes in int16 if it or an operand is in `int16`."""

    network: FloatGraph
    ranges: Ranges
    int16: Set[str]
    rounded: dict[str, Rounded]
    out: Assembly = field(default_factory=Assembly)
    made: dict[str, Tensor] = field(default_factory=dict)

    def graph(self) -> TfliteGraph:
        """Return the integer graph. `made` then holds each layer's values, in some shape."""
        for name, layer in self.network.layers.items():
            if layer.op == "INPUT":
                self.made[name] = self.out.declare(self.result(layer))
            elif name in self.network.loops:
                self._loop(self.network.loops[name])
            elif layer.op not in ("CONSTANT", "LOOP") and name not in self.network.inside:
                self.made[name] = _EMITTERS[layer.op](self, layer)
        network = self.network
        state = [
            State(self.made[read].name, self.end(written, read)) for read, written in network.state
        ]
        inputs = tuple(self.made[name].name for name in network.inputs)
        outputs = tuple(self.end(name, name) for name in network.outputs)
        return TfliteGraph(self.out.tensors, tuple(self.out.nodes), inputs, outputs, tuple(state))

    def _loop(self, loop: Loop) -> None:
        """Emit a loop's body as a graph of its own, and the LOOP node that runs it."""
        inner = replace(self, out=Assembly(), made={})
        sequences, rows, first = [], [], {}
        for layer in loop.body:
            if layer.op == "STEP":
                sequences.append(self.out.reshape(self.values(layer), (loop.steps, layer.size)))
                row = replace(sequences[-1], name=layer.name, shape=(layer.size,), data=None)
                inner.made[layer.name] = inner.out.declare(row)
                rows.append(inner.made[layer.name].name)
            elif layer.op == "CARRY":
                read = inner.out.declare(self.planned(layer, self.dtype(layer)))
                initial = self.in_scale(self.network.layers[layer.inputs[0]], read)
                inner.made[layer.name], first[layer.name] = (
                    read,
                    self.out.reshape(initial, read.shape),
                )
            else:
                inner.made[layer.name] = _EMITTERS[layer.op](inner, layer)
        state = [State(inner.made[old].name, inner.end(new, old)) for old, new in loop.state]
        last = [
            self.out.declare(replace(inner.made[old], name=f"{old}/last")) for old, _ in loop.state
        ]
        stacked, stacks = [], []
        for result in loop.results:
            x = inner.made[result.inputs[0]]
            if result.options["stacked"]:
                stacked.append(x.name)
                stack = replace(x, name=result.name, shape=(loop.steps, x.size))
                stacks.append(self.out.declare(stack))
                self.made[result.name] = stacks[-1]
            else:
                self.made[result.name] = last[
                    [new for _, new in loop.state].index(result.inputs[0])
                ]
        ends = tuple(rows), tuple(stacked), tuple(state)
        body = TfliteGraph(inner.out.tensors, tuple(inner.out.nodes), *ends)
        inputs = tuple(x.name for x in (*sequences, *(first[old] for old, _ in loop.state)))
        outputs = tuple(x.name for x in (*stacks, *last))
        self.out.nodes.append(Node("LOOP", inputs, outputs, {"steps": loop.steps}, body))

    def end(self, name: str, like: str) -> str:
        """Name a layer's tensor in its own shape, and in the type and scale of the layer `like`."""
        layer = self.network.layers[name]
        return self.out.reshape(self.in_scale(layer, self.made[like]), layer.shape).name

    def dtype(self, layer: Layer) -> str:
        """Return the type in which a layer computes."""
        return "int8" if self.int16.isdisjoint((layer.name, *layer.inputs)) else "int16"

    def planned(self, layer: Layer, dtype: str) -> Tensor:
        """Return a layer's tensor at the range chosen for it."""
        ranges = self.ranges.int8 if dtype == "int8" else self.ranges.int16
        return Tensor(layer.name, layer.shape, dtype, covering(ranges[layer.name], dtype))

    def result(self, layer: Layer) -> Tensor:
        """Return a layer's output at the scale that TFLite demands, or else as planned."""
        if layer.has(Trait.SAME_SCALE):
            return replace(self.values(layer), name=layer.name, shape=layer.shape)
        result = self.planned(layer, self.dtype(layer))
        fixed = fixed_scale(layer.record, result.dtype)
        return replace(result, quantization=fixed or result.quantization)

    def operand(self, layer: Layer, position: int = 0) -> Tensor:
        """Return an input of a layer, in its shape and in the type in which the layer computes."""
        shape = self.network.layers[layer.inputs[position]].shape
        return self.out.reshape(self.values(layer, position), shape)

    def values(self, layer: Layer, position: int = 0) -> Tensor:
        """Like `operand`, for a layer to which the shape does not matter."""
        source, dtype = self.network.layers[layer.inputs[position]], self.dtype(layer)
        x = self.made.get(source.name)
        if x is None or (x.dtype, dtype) == ("int16", "int8"):
            return self.in_scale(source, self.planned(source, dtype))
        # 255 steps of int8 are at most 32,640 of these, so this conversion loses nothing.
        return x if x.dtype == dtype else self.out.convert(x, dtype, per_tensor(x.scale / 128))

    def in_scale(self, layer: Layer, like: Tensor) -> Tensor:
        """Return a layer's tensor in the type and scale of another."""
        if layer.op == "CONSTANT":
            values = like.quantize(layer.options["values"])
            return self.out.constant(layer.name, values, like.quantization)
        return self.out.convert(self.made[layer.name], like.dtype, like.quantization)

    def fused_activation(self, layer: Layer) -> str:
        """Return "RELU" where a layer can do the work of the ReLU that follows it."""
        clamp = self.network.clamp_after(layer) if layer.has(Trait.FUSES_RELU) else None
        return "RELU" if clamp and clamp.options["low"] == 0 else "NONE"


def _convolution(e: Emitter, layer: Layer) -> Tensor:
    dense = is_dense(layer.conv, e.network.layers[layer.inputs[0]].size)
    x = e.values(layer) if dense else e.operand(layer)
    return emit_convolution(
        e.out, x, e.rounded[layer.name], e.result(layer), e.fused_activation(layer)
    )


def _pool(e: Emitter, layer: Layer) -> Tensor:
    return emit_pool(e.out, layer.op, e.operand(layer), layer.options["spans"], e.result(layer))


def _arithmetic(e: Emitter, layer: Layer) -> Tensor:
    operands, result = [e.operand(layer, 0), e.operand(layer, 1)], e.result(layer)
    if not layer.has(Trait.FUSES_RELU):
        return e.out.add(layer.op, operands, result)
    if layer.op == "MUL":
        return e.out.add(
            "MUL", operands, result, fused_activation_function=e.fused_activation(layer)
        )
    return e.out.sum(layer.op, operands, result, e.fused_activation(layer))


def _clamp(e: Emitter, layer: Layer) -> Tensor:
    x = e.values(layer)
    if e.fused_activation(e.network.layers[layer.inputs[0]]) == "NONE":
        x = e.out.bound("MAXIMUM", x, layer.options["low"], layer.name)
    return e.out.bound("MINIMUM", x, layer.options["high"], layer.name)


def _activation(e: Emitter, layer: Layer) -> Tensor:
    x = e.values(layer)
    result = replace(e.result(layer), shape=x.shape)
    if x.dtype == "int16" and layer.op == "ELU":
        return int16_elu(e.out, x, result)
    if layer.has(Trait.REFUSES_NEGATIVE):
        # LiteRT stops with an error on a value that rounding has pushed below zero.
        x = e.out.bound("MAXIMUM", x, 0.0, f"{x.name}/positive")
    if layer.has(Trait.STEEP_AT_ZERO) and layer.inputs[0] in e.int16:
        return int16_steep_activation(e.out, layer.op, x, result, e.ranges.seen[layer.inputs[0]])
    return e.out.add(layer.op, [x], result, **layer.options)


def _concatenation(e: Emitter, layer: Layer) -> Tensor:
    parts = [e.network.layers[name] for name in layer.inputs]
    result = e.planned(layer, e.dtype(layer))
    found = {(x.dtype, x.quantization) for x in map(e.made.get, layer.inputs) if x}
    if len(found) == 1 and all(part.op != "CONSTANT" for part in parts):
        result = e.result(layer)
    operands = [e.out.reshape(e.in_scale(part, result), part.shape) for part in parts]
    return e.out.add(layer.op, operands, result, **layer.options)


def _described(e: Emitter, layer: Layer) -> Tensor:
    """Emit an operator whose further operands are lists of integers."""
    stated = layer.options
    options: dict[str, int] = {"keep_dims": True} if layer.has(Trait.REDUCTION) else {}
    lists: list[object] = list(stated.values())
    if layer.op == "STRIDED_SLICE":
        lists = list(zip(*((s.start, s.stop, s.step) for s in stated["slices"]), strict=True))
    elif layer.op == "GATHER":
        lists, options = [stated["indices"]], {"axis": stated["axis"]}
    operands = [e.operand(layer), *map(e.out.indices, lists)]
    return e.out.add(layer.op, operands, e.result(layer), **options)


def _softmax(e: Emitter, layer: Layer) -> Tensor:
    x = e.operand(layer)
    if x.dtype == "int8" and x.scale < _FINEST_SOFTMAX:
        x = e.out.convert(x, "int8", per_tensor(_FINEST_SOFTMAX))
    return e.out.add("SOFTMAX", [x], e.result(layer), beta=1.0)


def _round_to(e: Emitter, layer: Layer) -> Tensor:
    levels = per_tensor(layer.options["scale"], layer.options["zero_point"])
    return e.out.convert(e.made[layer.inputs[0]], "int8", levels)


_EMITTERS: dict[str, Callable[[Emitter, Layer], Tensor]] = {
    **dict.fromkeys(names_with(Trait.ELEMENTWISE), _arithmetic),
    **dict.fromkeys(names_with(Trait.ACTIVATION), _activation),
    **dict.fromkeys(names_with(Trait.POOL), _pool),
    **dict.fromkeys(names_with(Trait.DATA_MOVEMENT | Trait.REDUCTION), _described),
    "BATCH_MATMUL": _arithmetic,
    "CLAMP": _clamp,
    "CONCATENATION": _concatenation,
    "CONV": _convolution,
    "RESHAPE": Emitter.values,
    "ROUND_TO": _round_to,
    "SOFTMAX": _softmax,
}
