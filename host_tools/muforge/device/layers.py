"""Find the first layer at which a device and LiteRT part."""

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import NDArray


def first_differing_layer(
    tflite: bytes, window: "NDArray[Any]", tensor_names: Sequence[str], checksums: Sequence[int]
) -> int | None:
    """Return the index of the first layer whose output is not LiteRT's, or None if all are.

    `window` is the traced trial's input, `tensor_names` names each layer's output in the .tflite,
    and `checksums` are the device's `layer_checksums`.
    """
    from muforge_export.tflite.read import read_tflite
    from muforge_export.tflite.reference import trace_reference

    tensors = trace_reference(tflite, *read_tflite(tflite).input_port.split(window[None]))
    for layer, (name, checksum) in enumerate(zip(tensor_names, checksums, strict=False)):
        if name in tensors and zlib.crc32(tensors[name].tobytes()) != checksum:
            return layer
    return None
