"""Cycles, instructions, RAM and flash on the emulated Cortex-M4 and M55: `make bench`.

Exits with 1 if an output differs from LiteRT's, a limit in speed_targets.toml is passed, or a count
is more than 2 % above speed_record.json. `--record` replaces it, and the table and chart in docs/.
"""

import json
import statistics
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

import muforge
from benchmarks import speed_models
from benchmarks.results import PAGE, Column, Row, Table, new_parser
from benchmarks.speed_chart import draw_chart
from muforge.device import load_board, run_on_device
from muforge_export.codegen import generate_c
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference

Figures = dict[str, dict[str, Any]]  # of one model, by core

HERE = Path(__file__).parent
RECORD = HERE / "speed_record.json"
TARGETS = tomllib.loads((HERE / "speed_targets.toml").read_text())
CORES = ("m4", "m55")
TRIALS = 3
WARNINGS = ("-Wall", "-Wextra", "-Werror")
MOST_GROWTH = 1.02
MOST_EXPORT_S = 30
MOST_TENFOLD_COST = 15  # the export of a graph ten times as long, in multiples of the time
TABLE = Table(
    "speed",
    "model",
    [
        Column("M4: M cycles", ".2f"),
        Column("M instructions", ".2f"),
        Column("times fewer"),
        Column("MB read", ".2f"),
        Column("RAM, kB"),
        Column("flash, kB"),
        Column("M55: M instructions", ".2f"),
    ],
)
STREAMS = Table(
    "streams",
    "stream",
    [
        *(Column(title, ".2f") for title in ("M cycles", "M instructions", "of which front end")),
        *(Column(title, ".0f") for title in ("deciding push, k", "other push, k")),
        *map(Column, ("RAM, kB", "flash, kB")),
    ],
)


def measure(name: str) -> Figures:
    """Export a model, and run it on seeded inputs on each core."""
    print(f"Measuring {name}", file=sys.stderr)
    export = speed_models.prepare(name)
    began = time.process_time()
    tflite = export()
    graph = read_tflite(tflite)
    quantize_s = time.process_time() - began
    source = graph.tensors[graph.input]
    limits = np.iinfo(source.dtype)
    inputs = np.random.default_rng(0).integers(limits.min, limits.max, (TRIALS, *source.shape))
    inputs = inputs.astype(source.dtype)
    expected = [output.tobytes() for output in run_reference(tflite, inputs)]
    figures = {}
    for core in CORES:
        board, began = load_board(f"qemu-{core}"), time.process_time()
        program = generate_c(graph, board.isa)
        export_s = quantize_s + time.process_time() - began
        with tempfile.TemporaryDirectory() as folder:
            program.write(Path(folder))
            result = run_on_device(
                Path(folder), "model", board, inputs, estimate=1, cflags=WARNINGS
            )
        figures[core] = {
            "cycles": result.estimated_cycles,
            "flash_reads": result.flash_bytes_read,
            "instructions": result.instructions,
            "ram": result.ram_bytes,
            "flash": result.flash_bytes,
            "macs": sum(layer.macs for layer in program.layers),
            "export_s": round(export_s, 1),
            "equal": result.outputs == expected,
        }
        figures[core] = {key: value for key, value in figures[core].items() if value is not None}
    return figures


def competitor(name: str) -> Figures:
    """Return TFLite Micro's figures for the same network: none for a recipe."""
    return dict(TARGETS["competitor"].get(speed_models.competitor_key(name), {}))


def times_fewer(name: str, figures: Figures, core: str) -> float:
    return float(competitor(name)[core]["instructions"] / figures[core]["instructions"])


def table_row(name: str, figures: Figures) -> Row:
    m4 = figures["m4"]
    cycles, reads = (m4[key] / 1e6 if key in m4 else None for key in ("cycles", "flash_reads"))
    fewer = times_fewer(name, figures, "m4") if competitor(name) else None
    sizes = m4["ram"] / 1e3, m4["flash"] / 1e3
    on_m4, on_m55 = (figures[core]["instructions"] / 1e6 for core in CORES)
    return f"`{name}`", [cycles, on_m4, fewer, reads, *sizes, on_m55]


def limits_of(name: str, core: str, recorded: Figures) -> Iterator[tuple[str, float, str]]:
    """Yield a figure's key, its limit, and where that comes from."""
    yield "export_s", MOST_EXPORT_S, "the limit"
    for key in ("instructions", "cycles"):
        if count := recorded.get(core, {}).get(key):
            yield key, count * MOST_GROWTH, "the record and 2 %"
    if limits := TARGETS["limits"].get(name):
        theirs = competitor(name)[core]
        yield "flash", theirs["flash"], "the competitor's"
        for key, limit in limits[core].items():
            yield key, limit if isinstance(limit, int) else limit * theirs[key], "the limit"


def faults_of(name: str, figures: Figures, recorded: Figures) -> Iterator[str]:
    for core, ours in figures.items():
        if not ours["equal"]:
            yield f"{name} on {core}: the output differs from LiteRT's"
        for key, limit, origin in limits_of(name, core, recorded):
            if key not in ours:
                yield f"{name} on {core}: {key} could not be measured"
            elif ours[key] > limit:
                yield f"{name} on {core}: {key} is {ours[key]:,}, over {origin}, {limit:,.0f}"


def check_mlperf(results: dict[str, Figures]) -> Iterator[str]:
    names = [name for name in TARGETS["limits"] if "mlperf" in name]
    if not set(names) <= set(results):
        return
    for core in CORES:
        mean = statistics.geometric_mean(times_fewer(name, results[name], core) for name in names)
        print(f"MLPerf Tiny on {core}: {mean:.2f} x fewer instructions, as a geometric mean")
        if mean < TARGETS["mlperf"][core]:
            yield f"MLPerf Tiny on {core}: {mean:.2f} x is under {TARGETS['mlperf'][core]} x"
    if all("flash_reads" in results[n]["m4"] for n in names):
        reads, most = (
            sum(results[n]["m4"]["flash_reads"] for n in names),
            TARGETS["mlperf"]["flash_reads"],
        )
        print(f"MLPerf Tiny on m4: {reads:,} bytes read from flash in all")
        if reads > most:
            yield f"MLPerf Tiny reads {reads:,} bytes from flash, over the limit, {most:,}"


def measure_stream(name: str) -> dict[str, Any]:
    """Return the report's `stream`. Costs hardly depend on weights, so training is brief."""
    options = {key: value for key, value in TARGETS["streams"][name].items() if key != "most"}
    quiet = StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(quiet), redirect_stderr(quiet):
        return dict(muforge.run(out=folder, epochs=1, trials=2, **options)["stream"])


def stream_row(name: str, cost: dict[str, Any]) -> Row:
    cycles = cost.get("estimated_cycles_per_second")
    millions = (cost[f"{key}_per_second"] / 1e6 for key in ("instructions", "front_end"))
    thousands = ("worst_push", "worst_sample_push", "ram_bytes", "flash_bytes")
    return f"`{name}`", [cycles and cycles / 1e6, *millions, *(cost[k] / 1e3 for k in thousands)]


def stream_faults(name: str, result: dict[str, Any]) -> Iterator[str]:
    for key, limit in TARGETS["streams"][name]["most"].items():
        if result[key] > limit:
            yield f"{name}: {key} is {result[key]:,}, over the limit, {limit:,}"


def check_export_growth() -> Iterator[str]:
    seconds = []
    for layers in (20, 200):
        export, began = speed_models.stack_of_convolutions(layers), time.process_time()
        generate_c(read_tflite(export()), "dsp")
        seconds.append(time.process_time() - began)
    print(f"Exporting 20 convolutions takes {seconds[0]:.1f} s, and 200 take {seconds[1]:.1f} s")
    if seconds[1] > MOST_TENFOLD_COST * seconds[0]:
        yield "The time of an export grows faster than the graph"


def write_record(record: dict[str, Figures]) -> None:
    RECORD.write_text(json.dumps(record, indent=1) + "\n")
    chart = PAGE.parent / "pictures" / "speed.svg"
    draw_chart({name: (record[name], competitor(name)) for name in record}, chart)


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("only", nargs="*", help="measure only the models whose names hold these")
    options = parser.parse_args()
    names = speed_models.names(list(TARGETS["limits"]))
    if not set(TARGETS["limits"]) <= set(names):
        print("MUFORGE_FIXTURES is not set: only the device recipes are measured.\n")
    names, streams = (
        [name for name in group if any(part in name for part in options.only or [""])]
        for group in (names, TARGETS["streams"])
    )
    if not names and not streams:
        parser.error(f"no model's name holds {' or '.join(options.only)}")

    record = json.loads(RECORD.read_text())
    results = {name: measure(name) for name in names}
    costs = {name: measure_stream(name) for name in streams}
    faults = [f"{n} has no record: run with --record" for n in names if n not in record]
    faults = [] if options.record else faults
    for name, figures in results.items():
        faults += faults_of(name, figures, {} if options.record else record.get(name, {}))
    for name, cost in costs.items():
        faults += stream_faults(name, cost)
    faults += check_mlperf(results)
    faults += [] if options.only else check_export_growth()
    accepted = options.record and not faults
    TABLE.report(starmap(table_row, results.items()), accepted)
    STREAMS.report(starmap(stream_row, costs.items()), accepted)
    print("\nCycles are estimated at zero wait states. Instructions are counted on QEMU.")
    if accepted:
        write_record(record | results)
    print("\n".join(f"FAILED {fault}" for fault in faults) or "Every limit is met.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
