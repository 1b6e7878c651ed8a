"""ONNX Runtime, the float reference."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from muforge_export.arrays import Array
from muforge_export.child import ChildError
from muforge_export.errors import ModelError
from muforge_export.worker import in_worker

_FATAL_ONLY = 4


def run_onnx(
    model: bytes, inputs: Mapping[str, Array], initial: Mapping[str, Array], sequence: int
) -> list[Array]:
    """Call a model on each entry of its `inputs`, and stack each of its outputs.

    Its state is set to `initial` every `sequence` calls, and is otherwise its last outputs.
    """
    try:
        return in_worker(_run, model, inputs, initial, sequence)
    except ChildError as error:
        raise ModelError(
            f"ONNX Runtime cannot run the model: {error}. Export it again, in float32 and for a "
            "batch of 1."
        ) from error


def _session(model: bytes) -> Any:
    """A quantized model is run as written: nothing more is quantized, and no sum saturates."""
    import onnxruntime
    from onnxruntime.capi import onnxruntime_pybind11_state as native

    def opened(unsigned_weights: bool) -> Any:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, _FATAL_ONLY
        options.add_session_config_entry("session.disable_quant_qdq", "1")
        options.add_session_config_entry("session.x64quantprecision", f"{unsigned_weights:d}")
        return onnxruntime.InferenceSession(
            model, options, ["CPUExecutionProvider"], enable_fallback=0
        )

    try:
        return opened(unsigned_weights=True)
    except native.NotImplemented:  # It has no kernels for those with int8 activations.
        return opened(unsigned_weights=False)


def _run(
    model: bytes, inputs: Mapping[str, Array], initial: Mapping[str, Array], sequence: int
) -> list[Array]:
    try:
        session = _session(model)
        runs: list[list[Array]] = []
        for values in zip(*inputs.values(), strict=True):
            feed = dict(zip(inputs, map(np.asarray, values), strict=True)) | dict(initial)
            for index, (name, zeros) in enumerate(initial.items(), -len(initial)):
                if len(runs) % sequence:
                    feed[name] = runs[-1][index].reshape(zeros.shape).astype(zeros.dtype)
            runs.append(session.run(None, feed))
        return [np.stack(values) for values in zip(*runs, strict=True)]
    except Exception as error:  # ONNX Runtime has no common base for its errors
        raise ChildError(str(error).strip().rstrip(".")) from None
