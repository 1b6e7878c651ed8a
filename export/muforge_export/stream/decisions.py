"""The C that watches the signal, and that turns the network's output into decisions."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.constants import literal
from muforge_export.codegen.step import CStruct
from muforge_export.stream.code import Code
from muforge_export.stream.options import StreamOptions
from muforge_export.stream.stages import Rows
from muforge_train.frontend.description import FrontEnd

# As numbered in mf_watch.h and stream.h.in. A stream's `signal` is cause + CAUSE_SPAN * channel.
SIGNAL_CAUSES = ("ok", "weak", "strong", "flat", "railed", "missing")
CAUSE_SPAN = 8


def write_watch(code: Code, front_end: FrontEnd, filtered: Rows, block_samples: int) -> None:
    """Watch the channels, at the point where `filtered` has their values after the filters."""
    channels, limits = len(front_end.channels), front_end.amplitude_limits
    words: NDArray[Any] = limits.astype(np.float32)
    if filtered.unit:
        words = np.ceil(limits / abs(filtered.unit)).clip(max=2**31 - 1).astype(np.uint32)
    params = CStruct(
        "mf_watch_params",
        {
            "fixed": int(bool(filtered.unit)),
            "channels": channels,
            "pitch": block_samples,
            "decimation": front_end.channel_decimation,
            "steps_per_look": front_end.steps_per_look,
            "stuck_holds": front_end.looks_held,
            "limits": words,
        },
    )
    levels = code.keep("levels", "uint32", channels)
    memory = [code.keep("looked", "int32", channels), code.keep("repeats", "int8", channels)]
    memory.append(code.keep("watch", "int32", 4))
    values = ("state->raw", filtered.pointer, filtered.columns)
    code.call("mf_watch.h", "mf_watch", params, *values, levels, *memory)
    if front_end.follows:
        code.lines[-1] = f"const uint32_t bad = {code.lines[-1]}"


def decision_macros(options: StreamOptions, hop_s: float) -> dict[str, object]:
    """Return the values of the header's macros for probabilities, labels and commands."""
    rule = options.commands
    return {
        "newest_weight": literal(-math.expm1(-hop_s / max(options.smoothing_s, 1e-9))),
        "threshold": literal(float(options.threshold)),
        "acted_on": "command" if rule else "label",
        "self_paced": int(rule is not None),
        "idle": rule.idle if rule else -1,
        "evidence_weight": literal(rule.newest_weight(hop_s) if rule else 0.0),
        "command_threshold": literal(float(rule.threshold) if rule else 1.0),
        "release": literal(float(rule.release) if rule else 0.0),
        "refractory": rule.refractory_hops(hop_s) if rule else 0,
    }
