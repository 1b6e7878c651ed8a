import errno
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from msgspec.structs import replace

from muforge import InputError
from muforge.run_folder import RunFolder
from support.manifests import EXPORT, MODEL


def write_stage(path, stage, files):
    with RunFolder(path).stage(stage, MODEL if stage == "train" else None) as draft:
        if stage == "export":
            draft.manifest = replace(draft.manifest, export=EXPORT)
        for name, text in files.items():
            (draft.path / name).parent.mkdir(exist_ok=True)
            (draft.path / name).write_text(text)


def content(path):
    files = (file for file in path.rglob("*") if file.is_file() and file.name != "run.json")
    return {file.relative_to(path).as_posix(): file.read_text() for file in files}


@pytest.fixture
def run(tmp_path):
    path = tmp_path / "run"
    write_stage(path, "train", {"weights": "1"})
    write_stage(path, "export", {"tflite": "1", "c/old.c": "1", "firmware/a.bin": "1"})
    write_stage(path, "report", {"report": "1"})
    return path


def test_a_stage_drops_its_old_files_and_later_ones_but_not_the_users(run):
    (run / "notes.txt").write_text("mine")
    write_stage(run, "export", {"tflite": "2", "c/new.c": "2"})
    assert content(run) == {"weights": "1", "tflite": "2", "c/new.c": "2", "notes.txt": "mine"}
    assert not (run / "firmware").exists()
    assert not RunFolder(run).has("report")


def test_training_again_forgets_the_export(run):
    write_stage(run, "train", {"weights": "2"})
    assert content(run) == {"weights": "2"}
    assert RunFolder(run).manifest.export is None
    with pytest.raises(InputError, match="muforge export"):
        RunFolder(run).require("export")


def test_a_failed_stage_changes_nothing(run, tmp_path):
    before = content(run)
    for path in (run, tmp_path / "new"):
        with pytest.raises(KeyboardInterrupt), RunFolder(path).stage("export", MODEL) as draft:
            (draft.path / "tflite").write_text("2")
            raise KeyboardInterrupt
    assert content(run) == before
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("moves_before_the_crash", range(3))
def test_a_crash_while_files_move_is_finished_at_the_next_opening(
    run, monkeypatch, moves_before_the_crash
):
    moves, replace = iter(range(moves_before_the_crash)), Path.replace

    def crashing(self, target):
        if next(moves, None) is None:
            raise SystemExit
        return replace(self, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "replace", crashing)
        write_stage(run, "export", {"tflite": "2", "c/new.c": "2"})
    RunFolder(run).require("export")
    assert content(run) == {"weights": "1", "tflite": "2", "c/new.c": "2"}


def test_a_replaced_file_is_not_taken_for_current(run):
    (run / "tflite").write_text("older")
    with pytest.raises(InputError, match="tflite is missing, or is not the file"):
        RunFolder(run).require("export")


def test_a_folder_of_other_files_is_never_written_to(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="not a run folder"):
        write_stage(tmp_path, "train", {"report.html": "1"})
    assert content(tmp_path) == {"report.html": "mine"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "Upgrade muforge"),
        ({"format": "one"}, "damaged"),
        ({"files": []}, "damaged"),
        ({"files": {"train": {"../outside": "0"}}}, "damaged"),
        ({"files": {"train": {"/outside": "0"}}}, "damaged"),
    ],
)
def test_an_unusable_manifest_is_refused(run, change, message):
    manifest = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(manifest | change))
    with pytest.raises(InputError, match=message):
        RunFolder(run)


HOLD = """
import sys
from muforge.run_folder import RunFolder
with RunFolder.writing(sys.argv[1]) as run, run.stage("report"):
    print(flush=True)
    sys.stdin.read()
"""


def test_a_second_writer_is_refused_until_the_first_is_killed(run):
    before = content(run)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, run], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="Another muforge command is writing"):
            write_stage(run, "train", {"weights": "2"})
        first.kill()
    write_stage(run, "report", {"report": "2"})
    assert content(run) == before | {"report": "2"}
    assert not list(run.glob(".*"))


def test_another_thread_is_a_second_writer(run):
    with RunFolder.writing(run), ThreadPoolExecutor() as pool:
        refusal = pool.submit(write_stage, run, "train", {}).exception()
    assert "Another muforge command is writing" in str(refusal)


def test_a_stage_is_not_added_to_a_run_that_changed_meanwhile(run):
    opened = RunFolder(run)
    write_stage(run, "train", {"weights": "2"})
    with pytest.raises(InputError, match="has changed"), opened.stage("report"):
        pass


def test_a_refusal_after_some_stages_puts_the_old_run_back(run):
    before, manifest = content(run), (run / "run.json").read_bytes()
    with pytest.raises(InputError), RunFolder.writing(run) as held, held.restored_on_refusal():
        write_stage(run, "train", {"weights": "2", "more": "2"})
        with RunFolder(run).restored_on_refusal():
            raise InputError("It does not fit.")
    assert (content(run), (run / "run.json").read_bytes()) == (before, manifest)


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)),
        OSError(errno.EDQUOT, os.strerror(errno.EDQUOT), "weights"),
        RuntimeError(f"I/O error:\n{os.strerror(errno.EFBIG)} (os error 27)"),
    ],
)
def test_a_full_disk_is_one_line_that_names_the_folder(error, tmp_path):
    path = tmp_path / "new" / "run"
    with pytest.raises(InputError) as refusal, RunFolder(path).stage("train", MODEL):
        raise error
    assert str(refusal.value).startswith(f"Cannot write {path}: ")
    assert "\n" not in str(refusal.value) and not list(tmp_path.iterdir())
