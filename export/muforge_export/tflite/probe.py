"""A child process: runs the .tflite file once, and prints each tensor's shape."""

import json
import sys

import numpy as np

from muforge_export.child import refuse_in_child
from muforge_export.tflite.reference import open_interpreter

_MOST_MEMORY_BYTES = 2**31


def _shapes(content: bytes) -> dict[int, list[int]]:
    interpreter = open_interpreter(content, keep_tensors=False)
    for source in interpreter.get_input_details():
        values = np.random.default_rng(0).integers(-100, 100, source["shape"])
        if source["dtype"] in (np.int32, np.int64):  # It may be an index.
            values *= 0
        interpreter.set_tensor(source["index"], values.astype(source["dtype"]))
    interpreter.invoke()
    return {info["index"]: info["shape"].tolist() for info in interpreter.get_tensor_details()}


if __name__ == "__main__":
    if sys.platform == "linux":
        import resource

        # A damaged size must not take the computer's memory.
        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY_BYTES, _MOST_MEMORY_BYTES))
    try:
        print(json.dumps(_shapes(sys.stdin.buffer.read())))
    except (RuntimeError, ValueError, MemoryError) as error:
        refuse_in_child(error)
