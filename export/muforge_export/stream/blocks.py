"""The C that takes a block of samples through the front end, in floats and in fixed point."""

from dataclasses import dataclass
from math import ceil

from muforge_export.codegen.constants import ConstantPool
from muforge_export.stream.biquads import for_differences
from muforge_export.stream.code import Code, fill_template
from muforge_export.stream.decisions import write_watch
from muforge_export.stream.fixed_point import FixedFilter, fixed_filter
from muforge_export.stream.plan import Plan
from muforge_export.stream.stages import Rows, StageWriter, write_ending
from muforge_train.frontend.description import FrontEnd

# A longer block loads and stores the filters' state less often, and takes more RAM.
MOST_BLOCK_SAMPLES = {"speed": 16, "size": 4}
MOST_BLOCK_VALUES = 512


@dataclass(frozen=True)
class Window:
    """The field of the state that the sample stages fill, as (rows, steps)."""

    name: str
    dtype: str
    rows: int
    steps: int


def block_samples(front_end: FrontEnd, plan: Plan, optimize: str) -> int:
    """Return a whole number of steps that cuts the hop into two or more nearly even blocks."""
    most = min(MOST_BLOCK_SAMPLES[optimize], MOST_BLOCK_VALUES // len(front_end.channels))
    blocks = max(2, ceil(plan.hop / max(1, most // plan.decimation)))
    return ceil(plan.hop / blocks) * plan.decimation


def write_blocks(
    code: Code, front_end: FrontEnd, plan: Plan, block: int, prefix: str
) -> tuple[str, Window, bool]:
    """Return the C, the window that it fills, and whether it has a form in fixed point."""
    code.keep("raw", "float32", len(front_end.channels) * block)
    code.keep("waiting", "uint32", 1)
    forms = []
    fixed = fixed_filter(front_end, plan.parts[0].input)
    for form in [fixed, None] if fixed else [None]:
        code.pool = ConstantPool("front_end")  # each form defines its own, by the same names
        code.at_reset = []
        window = _take_block(code, front_end, plan, block, form)
        texts = {"constants": code.take_constants(), "take_block": code.take_body()}
        forms.append(fill_template("front_end.c.in", prefix, **texts))
    if not fixed:
        return forms[0], window, False
    return f"#if {prefix.upper()}_FIXED_POINT\n{forms[0]}#else\n{forms[1]}#endif\n", window, True


def _take_block(
    code: Code, front_end: FrontEnd, plan: Plan, block: int, fixed: FixedFilter | None
) -> Window:
    """Write a block's way towards a window: of floats, or the network's input itself."""
    stages, first = for_differences(front_end.sample_stages), plan.parts[0]
    raw = Rows("state->raw", len(front_end.channels), block, "(int32_t)count", kept=True)
    writer = StageWriter(code, raw, fixed)
    channel_stages = next((i for i, s in enumerate(stages) if not s.keeps_channels), len(stages))
    writer.write(stages[:channel_stages])
    write_watch(code, front_end, writer.values, block)
    if front_end.window_stages:
        writer.write(stages[channel_stages:])
        values = writer.floats()
        steps = plan.sliding.steps if plan.sliding else plan.window
        window = Window("signal", "float32", values.rows, steps)
        source, target, columns, pitch = _newest_columns(code, plan, window, values)
        sizes = (values.rows, columns, values.columns, pitch)
        code.call("mf_stream.h", "mf_store_rows", source, target, *sizes)
    else:
        quantize = write_ending(writer, stages[channel_stages:], first.input)
        window = Window("input", first.input.dtype, first.rows, first.steps)
        quantize(*_newest_columns(code, plan, window, writer.values))
    return window


def _newest_columns(
    code: Code, plan: Plan, window: Window, values: Rows
) -> tuple[str, str, int | str, int]:
    """Return whence and where the block's columns go, how many, and the pitch of the rows there.

    A window that is longer than a hop slides only when the hop is complete, which keeps the other
    blocks cheap. Until then, the hop's steps wait in `fresh`.
    """
    code.lines.append(f"const int32_t later = (int32_t)(ahead / {plan.decimation});")
    source, columns = values.pointer, values.columns
    target = code.keep(window.name, window.dtype, window.rows * window.steps)
    if plan.hop < window.steps:
        target = code.keep("fresh", window.dtype, window.rows * plan.hop)
    elif plan.hop > window.steps:
        code.leave_if(f"later >= {window.steps}")
        code.lines.append(f"const int32_t used = mf_min({columns}, {window.steps} - later);")
        source, columns = f"{source} + {columns} - used", "used"
    steps = min(plan.hop, window.steps)
    return source, f"{target} + ({steps} - later - {columns})", columns, steps
