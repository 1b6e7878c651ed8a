"""Each bundle has its ecosystem's layout, and its example builds and prints decisions."""

import json
import re
import shutil

import pytest

from muforge.bundles import write_bundle
from muforge_export.codegen import generate_c
from muforge_train.frontend.design import design_front_end
from support.arduino import CORE
from support.host_c import STRICT, run_checked
from support.signals import noise_trials, stage
from support.streams import Network, export_stream

FRONT_END = design_front_end([stage("highpass", low_hz=1), stage("scale")], noise_trials())
DECISION = r"(left|right|undecided) \d+"


@pytest.fixture(scope="module")
def streaming_c(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    network = Network(FRONT_END.input_shape).spatial(3).conv(3, 5).pool(8, 4).classify()
    export_stream(folder, network, FRONT_END, classes=["left", "right"], prefix="eeg", isa="dsp")
    return folder


def run_cmake_example(bundle, *options):
    if shutil.which("cmake") is None:
        pytest.skip("needs cmake")
    run_checked(["cmake", "-B", "build", *options], cwd=bundle)
    printed = run_checked(["cmake", "--build", "build", "--target", "run"], cwd=bundle).decode()
    return [line for line in printed.splitlines() if not line.startswith("[")]


def test_the_cmake_example_decides_alike_on_qemu_and_on_the_host(streaming_c, tmp_path):
    emulated, native = (write_bundle("cmake", streaming_c, "eeg", tmp_path / n) for n in "ab")
    decisions = run_cmake_example(emulated, "--toolchain", "example/qemu-m4.cmake")
    assert len(decisions) == 10
    assert all(re.fullmatch(DECISION, line) for line in decisions)
    assert run_cmake_example(native, "-DEEG_OPTIMIZATION=-O0") == decisions


def test_two_cmake_bundles_join_one_project(tmp_path):
    for prefix in ("one", "two"):
        generate_c(Network((2, 5)).classify().graph(), prefix=prefix).write(tmp_path / "c" / prefix)
        write_bundle("cmake", tmp_path / "c" / prefix, prefix, tmp_path / prefix)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.21)\nproject(app C)\n"
        "add_subdirectory(one)\nadd_subdirectory(two)\nadd_executable(app two/example/main.c)\n"
        "target_link_libraries(app PRIVATE muforge::one muforge::two)\n"
        "add_custom_target(run COMMAND app)\n"
    )
    assert set(run_cmake_example(tmp_path)) <= {"class 0", "class 1"}


@pytest.mark.parametrize(
    ("kind", "example"),
    [
        ("arduino", "examples/eeg_example/eeg_example.ino"),
        ("platformio", "examples/basic/src/main.cpp"),
        ("zephyr", "sample/src/main.c"),
    ],
)
def test_the_other_examples_run_on_the_host(kind, example, streaming_c, tmp_path):
    write_bundle(kind, streaming_c, "eeg", tmp_path)
    language, core = ["cc", *STRICT], []
    if kind != "zephyr":
        language, core = ["c++", "-x", "c++", "-DUSE_TINYUSB", *STRICT[1:]], [CORE / "core.cpp"]
    run_checked([*language, f"-I{CORE}", "-Isrc", "-c", example, "-o", "main.o"], cwd=tmp_path)
    run_checked(["cc", f"-I{CORE}", "main.o", *core, *(tmp_path / "src").glob("*.c")], cwd=tmp_path)
    assert re.fullmatch(f"({DECISION}\n)+", run_checked([tmp_path / "a.out"]).decode())


def test_manifests_name_what_is_there(streaming_c, tmp_path):
    arduino, platformio, zephyr = (
        write_bundle(kind, streaming_c, "eeg", tmp_path / kind)
        for kind in ("arduino", "platformio", "zephyr")
    )
    assert "includes=eeg.h\n" in (arduino / "library.properties").read_text()
    manifest = json.loads((platformio / "library.json").read_text())
    assert (platformio / manifest["build"]["includeDir"] / manifest["headers"]).is_file()
    listed = re.findall(r"src/\w+\.c", (zephyr / "CMakeLists.txt").read_text())
    assert {zephyr / name for name in listed} == set((zephyr / "src").glob("*.c"))
    assert (zephyr / "zephyr/module.yml").is_file()
