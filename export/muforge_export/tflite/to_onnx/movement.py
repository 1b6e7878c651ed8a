"""TFLite's data movement as ONNX."""

import numpy as np

from muforge_export.arrays import Array, compact
from muforge_export.graph import Node
from muforge_export.operators import Trait, names_with
from muforge_export.tflite.folding import source_positions
from muforge_export.tflite.to_onnx.writer import Translation, Writer, integers


def _select(w: Writer, node: Node) -> str:
    """LiteRT shows where each value comes from. If it can be, each axis is then gathered alone."""
    x, shape = node.inputs[0], w.shape(node.inputs[0])
    positions = source_positions(node, w.tensors)
    indices = [compact(along) for along in np.unravel_index(positions, shape)]
    varied = [axis for along in indices for axis, size in enumerate(along.shape) if size > 1]
    if varied != [axis for axis, size in enumerate(positions.shape) if size > 1]:
        return w.take(w.reshape(x, -1), 0, positions)
    for axis, along in enumerate(indices):
        if along.ravel().tolist() != list(range(shape[axis])):
            x = w.take(x, axis, along.ravel())
    return x


def _split(w: Writer, node: Node) -> list[str]:
    x = node.inputs[1 if node.op == "SPLIT" else 0]
    if node.op == "UNPACK":
        axis, sizes = node.options["axis"], [1] * len(node.outputs)
    else:
        axis = w.values(node.inputs[0 if node.op == "SPLIT" else 2]).item()
        sizes = [w.shape(name)[axis] for name in node.outputs]
    return [
        w.take(x, axis, part) for part in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    ]


def _pack(w: Writer, node: Node) -> str:
    axis = node.options["axis"]
    return w.add(
        "Concat", *(w.add("Unsqueeze", x, integers([axis])) for x in node.inputs), axis=axis
    )


def _pad(w: Writer, x: str, edges: Array, *fill: str) -> str:
    return w.add("Pad", x, integers(edges.T.ravel()), *(w.values(v).reshape(()) for v in fill))


def _moved(w: Writer, x: str, split: list[int], order: list[int]) -> str:
    return w.add("Transpose", w.reshape(x, *split), perm=order)


def _between_space_and_depth(w: Writer, node: Node) -> str:
    (batch, height, width, _), block = w.shape(node.inputs[0]), node.options["block_size"]
    split = [batch, height, width, block, block, -1]
    if node.op == "SPACE_TO_DEPTH":
        split = [batch, height // block, block, width // block, block, -1]
    return _moved(w, node.inputs[0], split, [0, 1, 3, 2, 4, 5])


def _space_to_batch(w: Writer, node: Node) -> str:
    """TensorFlow writes a dilated convolution between this and its inverse."""
    blocks, (batch, *sizes) = w.values(node.inputs[1]).tolist(), w.shape(node.inputs[0])
    edges = np.zeros((1 + len(sizes), 2), int)
    edges[1 : 1 + len(blocks)] = w.values(node.inputs[2])
    pairs = zip(w.shape(node.output)[1:], blocks, strict=False)
    split, end = [batch, *(size for pair in pairs for size in pair), -1], 2 * len(blocks) + 1
    order = [*range(2, end, 2), 0, *range(1, end, 2), end]
    return _moved(w, _pad(w, node.inputs[0], edges), split, order)


def _batch_to_space(w: Writer, node: Node) -> str:
    blocks, shape = w.values(node.inputs[1]).tolist(), w.shape(node.output)
    count, sizes = len(blocks), w.shape(node.inputs[0])[1 : 1 + len(blocks)]
    order = [count, *(a for i in range(count) for a in (count + 1 + i, i)), 2 * count + 1]
    x = _moved(w, node.inputs[0], [*blocks, shape[0], *sizes, -1], order)
    x = w.reshape(x, shape[0], *np.multiply(sizes, blocks).tolist(), -1)
    for axis, (start, _) in enumerate(w.values(node.inputs[2]).tolist(), 1):
        x = w.take(x, axis, range(start, start + shape[axis]))
    return x


TRANSLATIONS: dict[str, Translation] = {
    **dict.fromkeys(names_with(Trait.DATA_MOVEMENT), _select),
    **dict.fromkeys(names_with(Trait.RESHAPE), lambda w, n: w.add("Identity", n.inputs[0])),
    **dict.fromkeys(("SPLIT", "SPLIT_V", "UNPACK"), _split),
    **dict.fromkeys(
        ("PAD", "PADV2"), lambda w, n: _pad(w, n.inputs[0], w.values(n.inputs[1]), *n.inputs[2:])
    ),
    **dict.fromkeys(("DEPTH_TO_SPACE", "SPACE_TO_DEPTH"), _between_space_and_depth),
    "BATCH_TO_SPACE_ND": _batch_to_space,
    "BROADCAST_TO": lambda w, n: w.add("Expand", n.inputs[0], integers(w.shape(n.output))),
    "CONCATENATION": lambda w, n: w.add("Concat", *n.inputs, axis=n.options["axis"]),
    "PACK": _pack,
    "SPACE_TO_BATCH_ND": _space_to_batch,
    "TILE": lambda w, n: w.add("Tile", n.inputs[0], integers(w.values(n.inputs[1]))),
    "TRANSPOSE": lambda w, n: w.add(
        "Transpose", n.inputs[0], perm=(w.values(n.inputs[1]) % len(w.shape(n.output))).tolist()
    ),
}
