"""ONNX Runtime, the float reference."""

import numpy as np

from muforge_export.arrays import Array
from muforge_export.child import ChildError
from muforge_export.errors import ModelError
from muforge_export.worker import in_worker

_FATAL_ONLY = 4


def run_onnx(model: bytes, input_name: str, batches: Array) -> Array:
    """Run a model on each of `batches`, and stack its first output."""
    try:
        return in_worker(_run, model, input_name, batches)
    except ChildError as error:
        raise ModelError(
            f"ONNX Runtime cannot run the model: {error}. Export it again, in float32."
        ) from error


def _run(model: bytes, input_name: str, batches: Array) -> Array:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, _FATAL_ONLY
    try:
        session = onnxruntime.InferenceSession(
            model, options, ["CPUExecutionProvider"], enable_fallback=0
        )
        return np.stack([session.run(None, {input_name: batch})[0] for batch in batches])
    except Exception as error:  # ONNX Runtime has no common base for its errors
        raise ChildError(str(error).strip().rstrip(".")) from None
