"""Seeded random layers and small graphs against LiteRT, on this computer and on emulated cores.

    python -m benchmarks.equality                      # 10,000 on the host, 1,000 on each core
    python -m benchmarks.equality --on m4 --cases 100 --seed 7

A batch of cases is one graph, so it takes one compilation and one run. Exits with 1 if any byte
differs. The cases are those of the tests, and a third of the batches get random plans of fusion.
"""

import sys
import tempfile
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.results import Column, Row, Table, new_parser
from muforge.device import load_board, run_on_device
from muforge_export.codegen import generate_c
from muforge_export.codegen.generate import ISAS
from muforge_export.graph import TfliteGraph
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference
from muforge_export.tflite.write import write_tflite

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import conv_cases, graphs, host_c, operator_cases, planning

CASES = {"host": 10_000, "m4": 1_000, "m55": 1_000}
INPUTS = 4  # all least, all greatest, a narrow one and a uniform one
WARNINGS = ("-std=c99", "-Wall", "-Wextra", "-Werror")
# Each turn has every kind of batch once: its type, and what is in it.
TURN = list(product(("int8", "int16", "int8"), ("layers", "planned layers", "operators")))
TABLE = Table(
    "equality",
    "run on",
    [Column("cases", ",d"), Column("bytes", ",d"), Column("differ", ",d")],
)


def make_batch(content: str, dtype: str, seed: list[int]) -> tuple[TfliteGraph, int]:
    """Return a graph, and the number of cases in it."""
    if content == "operators":
        cases = operator_cases.one_of_each(dtype, seed)
        return graphs.side_by_side(cases), len(cases)
    kinds = conv_cases.KINDS + conv_cases.KINDS[:6] * 8
    return conv_cases.many_cases(kinds, dtype, seed), len(kinds)


def run(graph: TfliteGraph, inputs: NDArray[Any], place: str, index: int) -> bytes:
    """Return the outputs of a batch's C. Instruction sets and goals take turns."""
    optimize = "size" if index % 5 == 4 else "speed"
    if place == "host":
        isa = (*ISAS, "dsp")[index % 4]
        flags = host_c.SANITIZED if index % 7 == 0 else ["-O0"]
        return bytes(host_c.run_on_host([graph], [inputs], isa, flags, optimize)[0].tobytes())
    board = load_board(f"qemu-{place}")
    with tempfile.TemporaryDirectory() as folder:
        generate_c(graph, board.isa, optimize=optimize).write(Path(folder))
        return b"".join(
            run_on_device(Path(folder), "model", board, inputs, cflags=WARNINGS).outputs
        )


def check(place: str, wanted: int, seed: int) -> Row:
    """Run at least `wanted` cases, and count the bytes that differ."""
    done = compared = different = index = 0
    while done < wanted:
        dtype, content = TURN[index % len(TURN)]
        key = [seed, list(CASES).index(place), index]
        batch, count = make_batch(content, dtype, key)
        tflite = write_tflite(batch)
        graph = read_tflite(tflite)
        inputs = graphs.random_inputs(graph, INPUTS, key)
        expected = np.frombuffer(run_reference(tflite, inputs).tobytes(), np.uint8)
        with planning.random_plans(key) if content == "planned layers" else nullcontext():
            found = np.frombuffer(run(graph, inputs, place, index), np.uint8)
        if wrong := int((found != expected).sum()):
            print(
                f"{place}, batch {index} of {dtype} {content}: {wrong:,} bytes differ", flush=True
            )
        done, compared, different = done + count, compared + len(expected), different + wrong
        index += 1
    if different:
        raise SystemExit(f"{place}: {different:,} of {compared:,} bytes differ")
    return place, [done, compared, different]


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("--on", choices=CASES, action="append", help="only here")
    parser.add_argument("--cases", type=int, help="this many in each place")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rows = (check(p, options.cases or CASES[p], options.seed) for p in options.on or CASES)
    return TABLE.report(rows, options.record)


if __name__ == "__main__":
    sys.exit(main())
