"""LiteRT's first run of a file from elsewhere. It may crash, and so belongs in the worker."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from muforge_export.child import ChildError, gist_of
from muforge_export.tflite.reference import open_interpreter

_MOST_MEMORY_BYTES = 2**32
_TIMEOUT_S = 120


def real_shapes(content: bytes) -> dict[int, list[int]]:
    """Return the shapes that LiteRT arrives at, by tensor index."""
    try:
        with _limits():
            try:
                return _shapes(content, reach=100)
            except RuntimeError:  # An input may be an index.
                return _shapes(content, reach=0)
    except (RuntimeError, ValueError, MemoryError) as error:
        raise ChildError(gist_of(error)) from None


def _shapes(content: bytes, reach: int) -> dict[int, list[int]]:
    interpreter = open_interpreter(content, keep_tensors=False)
    for source in interpreter.get_input_details():
        values = np.random.default_rng(0).integers(-reach, reach + 1, source["shape"])
        interpreter.set_tensor(source["index"], values.astype(source["dtype"]))
    interpreter.invoke()
    return {info["index"]: info["shape"].tolist() for info in interpreter.get_tensor_details()}


@contextmanager
def _limits() -> Iterator[None]:
    """A damaged size must not take the computer's memory, nor its time: the alarm ends us."""
    if sys.platform == "win32":
        yield
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if sys.platform == "linux" and soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY_BYTES, hard))
    signal.alarm(_TIMEOUT_S)
    try:
        yield
    finally:
        signal.alarm(0)
        resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))
