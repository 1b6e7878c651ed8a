"""The whole path, from a recording to the emulated chip, and each way in which it must fail."""

import json
import re
import subprocess
import zipfile
from html.parser import HTMLParser

import numpy as np
import pytest

from muforge.run_folder import RunFolder


def read_report(run):
    return json.loads((run / "report.json").read_text())


def test_the_device_equals_litert_and_keeps_floats_accuracy(finished):
    report = read_report(finished)
    assert (report["format"], report["model"], report["board"]) == (1, "eegnet", "qemu-m4")
    assert (report["verdict"], report["trials"], report["mismatched_trials"]) == ("passed", 24, 0)
    assert report["accuracy"]["device"] == report["accuracy"]["quantized"] > 0.9
    assert report["agreement"] > 0.95
    counts = [layer["count"] for layer in report["layers"]]
    assert sum(counts) == pytest.approx(report["cost"]["instructions"], rel=0.01)
    program = RunFolder(finished).program
    assert report["cost"]["ram_bytes"] > program.input_bytes + program.arena_bytes
    assert report["cost"]["flash_bytes"] > program.constant_bytes
    assert report["stream"]["mismatched_decisions"] == 0
    assert report["stream"]["accuracy"] > 0.9


def test_the_run_holds_no_pickle_and_no_path_of_this_machine(finished, tmp_path_factory, request):
    for file in filter(lambda path: path.is_file(), finished.rglob("*")):
        for folder in (tmp_path_factory.getbasetemp(), request.config.rootpath):
            assert bytes(folder) not in file.read_bytes(), file
        if zipfile.is_zipfile(file):
            with np.load(file, allow_pickle=False) as arrays:
                assert all(arrays[name].dtype != object for name in arrays)


def test_the_c_builds_alone(finished, tmp_path):
    flags = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Werror", "-c"]
    subprocess.run(["cc", *flags, *(finished / "c").glob("*.c")], cwd=tmp_path, check=True)
    assert (tmp_path / "model.o").exists()


def test_the_page_is_self_contained_and_names_stay_text(finished):
    tags, links, texts = set(), [], []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            links.extend(value for name, value in attributes if name.endswith(("href", "src")))

        def handle_data(self, data):
            texts.append(data)

    Reader().feed((finished / "report.html").read_text())
    assert "svg" in tags and "script" not in tags
    assert all(link.startswith(("#", "data:")) for link in links)
    for name in [*read_report(finished)["classes"], "a<b>&trials.npz"]:
        assert name in "".join(texts)


def change_one_weight(source):
    """Flip seven bits of the first layer's third word, as biases may come before the weights."""
    text = source.read_text()
    third = re.search(r"const u?int\d+_t \w*weights\[[^=]*=\s*\{(?:[^,]+,){2}\s*(-?\d+)", text)
    source.write_text(text[: third.start(1)] + str(int(third[1]) ^ 127) + text[third.end(1) :])


def test_a_changed_weight_fails_and_its_layer_is_named(run, command):
    change_one_weight(run / "c" / "model.c")
    status, said = command("verify", run)
    assert status == 1
    assert "the first layer to differ is number 0" in said
    report = read_report(run)
    assert report["verdict"] == "failed" and report["mismatched_trials"] > 0


def test_changed_c_fails_even_when_no_trial_shows_it(run, command):
    with (run / "c" / "model.c").open("a") as source:
        source.write("\n")
    status, said = command("verify", run, "--trials", 1)
    assert status == 1 and "c/model.c is not what `muforge export` wrote" in said


def test_a_fault_replaces_the_passed_report(run, command):
    source = run / "c" / "model.c"
    entry = r"(void model_invoke\([^)]*\)\s*\{)"
    source.write_text(re.sub(entry, r"\1 __builtin_trap();", source.read_text()))
    status, said = command("verify", run)
    assert status == 1 and "fault" in said.lower()
    report = read_report(run)
    assert (report["verdict"], report["partial"], report["trials"]) == ("failed", True, 0)
    assert report["accuracy"]["device"] is None


def test_max_drop_gates_accuracy(run, command):
    quick = ["verify", run, "--trials", 4, "--no-stream", "--max-drop"]
    assert command(*quick, 25)[0] == 0
    assert read_report(run)["trials"] == 4
    status, said = command(*quick, -50)
    assert status == 1 and "--max-drop allows -50" in said


def test_exporting_again_drops_the_old_c_and_report(run, command):
    assert command("export", run, "--name", "left_hand", "--board", "nucleo-f446re")[0] == 0
    assert (run / "c" / "left_hand.h").exists() and not (run / "c" / "model.h").exists()
    assert {file.suffix for file in (run / "firmware").iterdir()} == {".elf", ".hex", ".bin"}
    assert not (run / "report.json").exists()
    assert command("report", run)[0] == 0
    report = read_report(run)
    assert (report["verdict"], report["mismatched_trials"]) == ("not verified", None)


def test_a_model_that_does_not_fit_is_refused_and_nothing_is_lost(run, tmp_path, command):
    board = tmp_path / "tiny.toml"
    board.write_text('base = "qemu-m4"\nram = { kib = 1 }\n')
    status, said = command("export", run, "--board", board)
    assert status == 2
    assert re.search(r"RAM: [\d,]+ bytes needed, 1,024 available\. [\d,]+ bytes: .*CONV_2D", said)
    assert "nucleo-f446re" in said
    RunFolder(run).require("report")


def test_a_refused_copy_leaves_its_destination_as_it_was(finished, tmp_path, command):
    board, other = tmp_path / "tiny.toml", tmp_path / "other"
    board.write_text('base = "qemu-m4"\nram = { kib = 1 }\n')
    assert command("export", finished / "model.tflite", "--out", other)[0] == 0
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    for out in (other, tmp_path / "new" / "run"):
        assert command("export", finished, "--out", out, "--board", board)[0] == 2
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


def test_a_users_board_moves_with_the_run(run, tmp_path, command):
    board = tmp_path / "mine.toml"
    board.write_text('base = "qemu-m33"\n')
    assert command("export", run, "--board", board, "--out", tmp_path / "copy")[0] == 0
    board.unlink()
    assert command("verify", tmp_path / "copy", "--trials", 2, "--no-stream")[0] == 0
    assert read_report(tmp_path / "copy")["board"] == "mine"
    assert read_report(run)["board"] == "qemu-m4"


def test_fine_tuning_starts_from_the_runs_weights(finished, recording, tmp_path, command):
    status, said = command("train", recording, "--from", finished, "--epochs", 1, "--out", tmp_path)
    assert status == 0
    assert float(re.search(r"Float accuracy is ([\d.]+) %", said)[1]) > 90
