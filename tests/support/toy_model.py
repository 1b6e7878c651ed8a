"""Models written straight in C, for testing the device layer apart from the code generator."""

import struct
import zlib

INPUT_BYTES, OUTPUT_BYTES, ARENA_BYTES = 300, 8, 64

_HEADER = """\
#define TOY_INPUT_BYTES {input_bytes}
#define TOY_OUTPUT_BYTES {output_bytes}
#define TOY_ARENA_BYTES {arena_bytes}
void toy_invoke(const void *input, void *output, void *arena);
"""

_SOURCE = """\
#include <stdint.h>
#include "toy.h"

#ifdef __arm__
/* Two instructions a turn. */
static inline __attribute__((always_inline)) void spin(uint32_t turns) {{
    __asm__ volatile(".syntax unified\\n1: subs %0, #1\\n bne 1b" : "+l"(turns) : : "cc");
}}
#endif

{helpers}

void toy_invoke(const void *input, void *output, void *arena) {{
    const uint32_t *in = input;
    uint32_t *out = output, *state = arena;
    (void)in, (void)out, (void)state;
    {body}
}}
"""

_ADLER = """
    uint32_t low = 1, high = 0;
    for (int i = 0; i < TOY_INPUT_BYTES; i++) {
        low = (low + ((const uint8_t *)in)[i]) % 65521;
        high = (high + low) % 65521;
    }
    out[0] = high << 16 | low;
"""


def write_toy(folder, body, helpers="", input_bytes=INPUT_BYTES, arena_bytes=ARENA_BYTES):
    """Write a model with the prefix "toy", whose `body` sees words `in`, `out` and `state`."""
    folder.mkdir(parents=True, exist_ok=True)
    sizes = {"input_bytes": input_bytes, "output_bytes": OUTPUT_BYTES, "arena_bytes": arena_bytes}
    (folder / "toy.h").write_text(_HEADER.format(**sizes))
    (folder / "toy.c").write_text(_SOURCE.format(body=body, helpers=helpers))
    return folder


def write_checksummer(folder, stateful=False, **sizes):
    """A model that gives its input's Adler-32 and, if `stateful`, the sum of all those so far."""
    total = "state[0] += out[0]" if stateful else "0"
    return write_toy(folder, f"{_ADLER} out[1] = {total};", **sizes)


def checksummer_outputs(inputs, stateful=False):
    outputs, total = [], 0
    for data in inputs:
        total += zlib.adler32(data) * stateful
        outputs.append(struct.pack("<2I", zlib.adler32(data), total % 2**32))
    return outputs


def word_inputs(*words):
    """An input for each word, which the model reads as `in[0]`."""
    return [word.to_bytes(INPUT_BYTES, "little") for word in words]
