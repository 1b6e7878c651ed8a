"""What a header says about real values: scales, and functions from and to floats.

Where each feature has a scale of its own there is no SCALE macro, so that firmware written for one
scale stops compiling and never computes with a wrong one.
"""

import textwrap
from collections.abc import Iterable

import numpy as np

from muforge_export.codegen.constants import literal
from muforge_export.graph import Tensor

_FUNCTIONS = {
    "input": """\
/* Turns {macro}_COUNT real values into the input. Those out of its range saturate. */
static inline void {prefix}_quantize{suffix}(const float *real, {ctype} *input) {{
{loop}
}}
""",
    "output": """\
/* Turns the output into {macro}_COUNT real values. */
static inline void {prefix}_dequantize{suffix}(const {ctype} *output, float *real) {{
{loop}
}}
""",
}

# Rounds a half to the even side, as the host does, and needs no maths library.
_QUANTIZE = """\
const float wanted = real[i] / {scale};
const float steps = wanted > 1e9f ? 1e9f : wanted > -1e9f ? wanted : -1e9f;
const int32_t whole = (int32_t)steps;
const float rest = steps - (float)whole;
const int32_t up = whole & 1 ? rest >= 0.5f : rest > 0.5f;
const int32_t down = whole & 1 ? rest <= -0.5f : rest < -0.5f;
const int32_t level = whole + up - down + {zero_point};
const int32_t least = {least}, most = {most};
input[i] = ({ctype})(level < least ? least : level > most ? most : level);"""
_DEQUANTIZE = "real[i] = (float)(output[i] - {zero_point}) * {scale};"


def scaling_macros(tensor: Tensor, macro: str) -> list[str]:
    """Return the lines that say which real values an input's or output's integers stand for."""
    levels = tensor.quantization
    if levels is None:
        return []
    if len(levels.scales) == 1:
        return [
            "/* Real value = SCALE * (integer - ZERO_POINT). */",
            f"#define {macro}_SCALE {literal(levels.scale)}",
            f"#define {macro}_ZERO_POINT ({levels.zero_point})",
        ]
    return [
        "/* Each feature has its own scale. Value i is of f = i / FEATURE_STRIDE % FEATURES, and",
        " * real value = SCALES[f] * (integer - ZERO_POINTS[f]). */",
        f"#define {macro}_FEATURES {len(levels.scales)}",
        f"#define {macro}_FEATURE_STRIDE {tensor.feature_stride}",
        _list_macro(f"{macro}_SCALES", levels.scales),
        _list_macro(f"{macro}_ZERO_POINTS", levels.zero_points),
    ]


def scaling_function(tensor: Tensor, prefix: str, role: str, suffix: str = "") -> str:
    """Return `quantize` or `dequantize`. They are inline, and so cost nothing unless called."""
    macro, ctype = f"{prefix}_{role}{suffix}".upper(), f"{prefix}_{role}{suffix}_t"
    if role == "input":
        body = _QUANTIZE if _is_scaled(tensor) else "input[i] = ({ctype})real[i];"
    else:
        body = _DEQUANTIZE if _is_scaled(tensor) else "real[i] = (float)output[i];"
    loop = _loop(tensor, macro, body, ctype)
    return _FUNCTIONS[role].format(
        prefix=prefix, suffix=suffix, macro=macro, ctype=ctype, loop=loop
    )


def _is_scaled(tensor: Tensor) -> bool:
    return tensor.quantization is not None and np.dtype(tensor.dtype).kind in "iu"


def _loop(tensor: Tensor, macro: str, body: str, ctype: str) -> str:
    """Return a loop over a tensor's values, whose `body` is given the scale of each."""
    names = {"ctype": ctype, "scale": f"{macro}_SCALE", "zero_point": f"{macro}_ZERO_POINT"}
    names |= {"least": f"{tensor.dtype.upper()}_MIN", "most": f"{tensor.dtype.upper()}_MAX"}
    if tensor.dtype == "uint8":
        names["least"] = "0"
    tables = ""
    if tensor.quantization and len(tensor.quantization.scales) > 1:
        names |= {"scale": "scales[f]", "zero_point": "zero_points[f]"}
        tables = (
            f"static const float scales[] = {macro}_SCALES;\n"
            f"static const int32_t zero_points[] = {macro}_ZERO_POINTS;\n"
        )
        body = f"const int32_t f = i / {macro}_FEATURE_STRIDE % {macro}_FEATURES;\n{body}"
    inner = textwrap.indent(body.format(**names), "    ")
    loop = f"{tables}for (int32_t i = 0; i < {macro}_COUNT; i++) {{\n{inner}\n}}"
    return textwrap.indent(loop, "    ")


def _list_macro(name: str, values: Iterable[float]) -> str:
    lines = textwrap.wrap(f"{{{', '.join(map(literal, values))}}}", 92, break_on_hyphens=False)
    return " \\\n    ".join([f"#define {name}", *lines])
