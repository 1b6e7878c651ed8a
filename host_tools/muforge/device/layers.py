"""Find the first layer at which a device and LiteRT part."""

import zlib
from collections.abc import Sequence
from typing import Any


def first_differing_layer(
    tflite: bytes, window: Any, tensor_names: Sequence[str], checksums: Sequence[int]
) -> int | None:
    """Return the index of the first layer whose output is not LiteRT's, or None if all are.

    `window` is the traced trial's input, `tensor_names` names each layer's output in the .tflite,
    and `checksums` are the device's `layer_checksums`.
    """
    import numpy as np
    from ai_edge_litert.interpreter import Interpreter, OpResolverType

    interpreter = Interpreter(
        model_content=tflite,
        experimental_op_resolver_type=OpResolverType.BUILTIN_REF,
        experimental_preserve_all_tensors=True,
    )
    interpreter.allocate_tensors()
    source = interpreter.get_input_details()[0]
    values = np.frombuffer(memoryview(window).tobytes(), source["dtype"])
    interpreter.set_tensor(source["index"], values.reshape(source["shape"]))
    interpreter.invoke()
    indices = {tensor["name"]: tensor["index"] for tensor in interpreter.get_tensor_details()}
    for layer, (name, checksum) in enumerate(zip(tensor_names, checksums, strict=False)):
        if name in indices and zlib.crc32(interpreter.get_tensor(indices[name])) != checksum:
            return layer
    return None
