"""The C that watches the signal, and that turns the network's output into decisions."""

import math

import numpy as np

from muforge_export.codegen.constants import literal
from muforge_export.stream.code import Code
from muforge_export.stream.options import StreamOptions
from muforge_train.frontend.description import FrontEnd

# As numbered in mf_watch.h and stream.h.in. A stream's `signal` is cause + CAUSE_SPAN * channel.
SIGNAL_CAUSES = ("ok", "weak", "strong", "flat", "railed", "missing")
CAUSE_SPAN = 8
_WATCH = "mf_watch.h"


def write_watch(code: Code, front_end: FrontEnd, filtered: str) -> None:
    """Watch the channels, at the point where `filtered` has their values after the filters."""
    channels = len(front_end.channels)
    limits = code.pool.expression(front_end.amplitude_limits.astype(np.float32), "limits")
    levels = code.keep("levels", "float32", channels)
    memory = [code.keep("looked", "int32", channels), code.keep("repeats", "int8", channels)]
    memory.append(code.keep("alarm", "int32", 2))
    countdown = code.keep("until_look", "int32", 1)
    with code.block(f"if (--*{countdown} < 0)"):
        code.lines.append(f"*{countdown} = {front_end.steps_per_look - 1};")
        code.call(
            _WATCH,
            "mf_watch",
            "microvolts",
            filtered,
            channels,
            limits,
            levels,
            *memory,
            front_end.looks_held,
        )
    code.at_reset.append(f"mf_start_watch({levels}, {limits}, {channels});")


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
