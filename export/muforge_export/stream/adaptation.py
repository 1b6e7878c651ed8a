"""The C of running alignment, with the functions that save and restore it."""

import zlib

import numpy as np

from muforge_export.codegen.step import CStruct
from muforge_export.stream.code import Code
from muforge_train.frontend.description import Adapt


def write_adaptation(code: Code, stage: Adapt, values: str, columns: int | str, step: str) -> None:
    """Whiten the channels at `values`; `step` is room for a column.

    The watch must come first, as its alarms stop learning.
    """
    rows = len(stage.covariance)
    start = np.append(stage.covariance[np.tril_indices(rows)], stage.start_blocks).astype("f4")
    settings = ("memory_blocks", "shrinkage", "most_power", "least_variance")
    fields = {"rows": rows, "block": stage.block} | {n: float(getattr(stage, n)) for n in settings}
    params = code.pool.expression(CStruct("mf_adapt_params", dict(fields)), "adapt")
    learned = code.keep("learned", "float32", len(start))
    factor, sums = (code.keep(name, "float32", len(start) - 1) for name in ("factor", "sums"))
    memory = (learned, factor, sums, code.keep("block", "int32", 2))
    code.call("mf_adapt.h", "mf_adapt", params, values, columns, "bad", step, *memory)
    code.at_reset += [
        f"memcpy({learned}, {code.pool.expression(start, 'covariance')}, sizeof {learned});",
        f"mf_cholesky({params}, {learned}, {factor});",
    ]
    seed = zlib.crc32(start.tobytes())
    code.extras["adaptation"] = {"count": len(start), "seed": seed, "params": params}
