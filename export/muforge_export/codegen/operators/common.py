"""What the lowerings share: type checks, loops over strided arrays, and the usual step."""

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np

from muforge_export.codegen.step import Context, CStruct, KernelCall, Step, refuse
from muforge_export.graph import Node, Tensor

# How often a loop runs, and its step in a first and in a second array.
Loop = tuple[int, int, int]

_WALK_AXES = 5
# Code made for one layer's constants is faster, but below this much work not worth its flash.
_LEAST_WORK_TO_SPECIALISE = 128


def element_size(tensor: Tensor) -> int:
    """Return the bytes of one element."""
    return int(np.dtype(tensor.dtype).itemsize)


def require_types(node: Node, tensors: Sequence[Tensor], *allowed: str) -> None:
    """Refuse unless the tensors are quantized, and all int8, all int16 or like "int8 int16"."""
    types = " ".join(tensor.dtype for tensor in tensors)
    if set(types.split()) not in ({"int8"}, {"int16"}) and types not in allowed:
        refuse(node, f"its types ({types.replace(' ', ', ')}) are not all int8 or all int16")
    if any(tensor.quantization is None for tensor in tensors):
        refuse(node, "one of its tensors has no scale")


def strides(shape: Sequence[int], unit: int = 1) -> list[int]:
    """Return the step along each axis of a contiguous array; 0 where it can be broadcast."""
    return [0 if size == 1 else unit * prod(shape[i + 1 :]) for i, size in enumerate(shape)]


def broadcast_strides(shape: Sequence[int], rank: int, unit: int = 1) -> list[int]:
    """Return the strides of an array that is broadcast to `rank` axes."""
    return [0] * (rank - len(shape)) + strides(shape, unit)


def merge_axes(axes: Iterable[Loop]) -> list[Loop]:
    """Return the fewest loops that visit the same elements in the same order."""
    merged: list[Loop] = []
    for count, first, second in axes:
        if merged and merged[-1][1:] == (count * first, count * second):
            merged[-1] = (merged[-1][0] * count, first, second)
        elif count != 1:
            merged.append((count, first, second))
    return merged


def walk(node: Node, axes: Iterable[Loop]) -> CStruct:
    """Return these loops as an `mf_walk`."""
    merged = merge_axes(axes)
    if len(merged) > _WALK_AXES:
        refuse(node, f"it needs {len(merged)} nested loops, and the limit is {_WALK_AXES}")
    return CStruct("mf_walk", {"axes": ((1, 0, 0),) * (_WALK_AXES - len(merged)) + tuple(merged)})


def broadcast_axes(node: Node, context: Context) -> list[Loop]:
    """Return the loops over a node's output, with the steps in its two inputs."""
    shape = context.tensors[node.output].shape
    first, second = (broadcast_strides(t.shape, len(shape)) for t in context.operands(node))
    return merge_axes(zip(shape, first, second, strict=True))


def leading_padding(size: int, count: int, taps: int, stride: int) -> int:
    """Return how far the first of `count` windows starts before an axis of `size`."""
    return max((count - 1) * stride + taps - size, 0) // 2


def kernel_step(
    node: Node,
    context: Context,
    *calls: KernelCall,
    inputs: int = 1,
    in_place: bool = False,
    macs: int = 0,
) -> Step:
    """Return the step that reads the node's first `inputs` inputs.

    `in_place` says that the kernel goes through input and output in order, element by element.
    """
    names, output = node.inputs[:inputs], context.tensors[node.output]
    sources = [context.tensors[name] for name in names if context.tensors[name].data is None]
    work = max(macs, output.size, *(source.size for source in sources))
    return Step(
        (node,),
        names,
        node.output,
        calls,
        macs=macs,
        lead=0 if in_place else None,
        # The output would overtake an input that is broadcast, or narrower than itself.
        spared=tuple(source.name for source in sources if source.nbytes < output.nbytes),
        shared=work < _LEAST_WORK_TO_SPECIALISE,
    )
