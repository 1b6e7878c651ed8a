"""A model with two inputs, two outputs and state, from its windows to the chip and the bundles."""

import re
import shutil

import numpy as np
import onnx
import pytest

import muforge
from muforge.device.processes import raw_pty
from support.arduino import CORE, build_sketch, running
from support.host_c import STRICT, run_checked
from support.model_files import onnx_model, weights

RNG = np.random.default_rng(0)
CALLS = {"x": RNG.normal(size=(4, 6, 3)), "age": RNG.uniform(20, 80, (4, 6))}
NODES = """
    a = MatMul(x, w) b = Mul(age, gain) c = Add(a, b) d = Add(c, hidden) next_hidden = Tanh(d)
    y = MatMul(next_hidden, v) total = ReduceSum(next_hidden)
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("ends") / "model.onnx"
    ends = ", float[1,4] hidden, float[1,1] age", ", float[] next_hidden, float[] total"
    constants = {"w": weights(3, 4), "v": weights(4, 3), "gain": weights(4) / 100}
    onnx.save(onnx_model(NODES, ends=ends, shape=[3], **constants), path)
    np.savez(path.with_suffix(".npz"), **CALLS)
    return path


@pytest.fixture(scope="module")
def exported(model):
    data = {"calibrate": model.with_suffix(".npz"), "bundle": ["arduino", "zephyr"]}
    return muforge.export(model, out=model.with_name("run"), **data)


def test_it_is_verified_over_sequences_and_the_page_names_its_ends(exported):
    report = muforge.verify(exported)
    assert (report["trials"], report["mismatched_trials"]) == (24, 0)
    roles = {end["member"]: end["role"] for end in report["ends"]}
    assert roles == {
        "x": "input",
        "age": "input",
        "y": "output",
        "total": "output",
        "hidden": "state",
    }
    assert min(output["snr_db"] for output in report["outputs"]) > 22
    page = (exported / "report.html").read_text()
    assert "Inputs, outputs and state" in page and "<code>total</code>" in page


def test_float_carries_its_state_within_a_sequence_and_not_beyond(exported):
    expected, hidden = [], np.zeros((4, 4))
    for step in range(6):
        drive = CALLS["x"][:, step] @ weights(3, 4) + CALLS["age"][:, step, None] * weights(4) / 100
        hidden = np.tanh(drive + hidden)
        expected.append(np.column_stack([hidden @ weights(4, 3), hidden.sum(1)]))
    found = np.load(exported / "outputs.npz")["float"]
    np.testing.assert_allclose(found, np.stack(expected, 1).reshape(24, 4), atol=1e-5)


def test_its_sketch_carries_the_state(exported, tmp_path):
    run = muforge.export(shutil.copytree(exported, tmp_path / "run"), board="arduino")
    program = build_sketch(run / "firmware" / "muforge_harness", tmp_path)
    with raw_pty() as (far_end, port), running(program, far_end):
        report = muforge.verify(run, port=port, flash=False)
    assert (report["trials"], report["mismatched_trials"]) == (24, 0)


@pytest.mark.parametrize(
    ("kind", "example", "compiler"),
    [
        ("arduino", "examples/model_example/model_example.ino", ["c++", "-x", "c++", *STRICT[1:]]),
        ("zephyr", "sample/src/main.c", ["cc", *STRICT]),
    ],
)
def test_the_bundles_examples_show_each_output(kind, example, compiler, exported, tmp_path):
    bundle, core = exported / "bundles" / kind, [CORE / "core.cpp"] * (kind == "arduino")
    flags = [f"-I{CORE}", f"-I{bundle / 'src'}"]
    run_checked([*compiler, *flags, "-c", bundle / example, "-o", "main.o"], cwd=tmp_path)
    run_checked(["cc", *flags, "main.o", *core, *bundle.glob("src/*.c")], cwd=tmp_path)
    assert re.fullmatch(r"(y [012]\ntotal 0\n)+", run_checked([tmp_path / "a.out"]).decode())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, r"WINDOWS\.npz.* under the names x, age"),
        ({"calibrate": CALLS["x"]}, "has one array, but the model's inputs are x, age"),
        ({"calibrate": CALLS | {"age": CALLS["age"][:2]}}, "unlike windows"),
        ({"calibrate": CALLS, "state": "hidden=total"}, "Pair two of one size"),
        ({"calibrate": CALLS, "state": "h=y"}, "Choose from the model's: x, hidden, age"),
        ({"calibrate": CALLS, "state": "none"}, "inputs are x, hidden, age"),
    ],
)
def test_windows_and_pairs_that_do_not_fit_are_refused(options, cause, model, tmp_path):
    with pytest.raises(muforge.InputError, match=cause):
        muforge.export(model, out=tmp_path, **options)
