"""Compiling generated C for this computer, under sanitizers, and comparing it with LiteRT."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from muforge_export.codegen import generate_c
from muforge_export.graph import Tensor
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference
from muforge_export.tflite.write import write_tflite
from support.graphs import random_inputs

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def run_checked(command, **arguments):
    """Run a command and return its output; fail with what it printed."""
    done = subprocess.run(command, capture_output=True, timeout=600, check=False, **arguments)
    assert done.returncode == 0, (done.stderr or done.stdout).decode(errors="replace")[:4000]
    return done.stdout


def run_on_host(graphs, inputs, isa="portable", flags=SANITIZED, optimize="speed"):
    """Link all graphs into one program, and return each one's outputs for its inputs.

    A graph with state takes its inputs as one sequence.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        includes, runs = [], []
        for index, graph in enumerate(graphs):
            prefix = f"m{index}"
            generate_c(graph, isa, prefix, optimize).write(folder)
            sizes = ", ".join(f"M{index}_{part}_BYTES" for part in ("INPUT", "OUTPUT", "ARENA"))
            includes.append(f'#include "{prefix}.h"\n')
            if graph.state:
                includes.append(f"WITH_STATE({prefix})\n")
                runs.append(f"{prefix}_start();")
            runs.append(f"run({prefix}_invoke, {sizes}, {len(inputs[index])});")
        (folder / "models.h").write_text(f"{''.join(includes)}#define MODELS {' '.join(runs)}\n")
        sources = [Path(__file__).with_name("host_main.c"), *folder.glob("*.c")]
        run_checked(["cc", *STRICT, *flags, "-I", folder, *sources, "-o", folder / "run"])
        stream = run_checked([folder / "run"], input=b"".join(x.tobytes() for x in inputs))
    outputs, offset = [], 0
    for graph, given in zip(graphs, inputs, strict=True):
        port = graph.output_port
        result = port.tensors[0] if len(port.tensors) == 1 else Tensor("", (port.nbytes,), "uint8")
        values = np.frombuffer(stream, result.dtype, len(given) * result.size, offset)
        outputs.append(values.reshape(len(given), *result.shape))
        offset += values.nbytes
    return outputs


def assert_matches_litert(graphs, isa="portable", inputs=None, flags=SANITIZED, optimize="speed"):
    """Check one graph, or a list with one link. `inputs` is an array, or a list, to match."""
    if not isinstance(graphs, list):
        graphs, inputs = [graphs], None if inputs is None else [inputs]
    files = [write_tflite(graph) for graph in graphs]
    graphs = [read_tflite(content) for content in files]
    inputs = inputs or [random_inputs(graph) for graph in graphs]
    outputs = run_on_host(graphs, inputs, isa, flags, optimize)
    for graph, content, given, output in zip(graphs, files, inputs, outputs, strict=True):
        np.testing.assert_array_equal(
            output, run_reference(content, given), err_msg=str(graph.nodes[-3:]), strict=True
        )


def assert_file_matches_litert(content):
    """Check a .tflite file as it is, on three random inputs."""
    graph = read_tflite(content)
    inputs = random_inputs(graph, 3)
    [outputs] = run_on_host([graph], [inputs])
    np.testing.assert_array_equal(outputs, run_reference(content, inputs), strict=True)
