import inspect
import os
import re
import shlex
import signal
import subprocess
import sys
import tomllib
import zipfile

import pytest
import typer.main

import muforge
from muforge.cli.app import app
from muforge.run_folder import RunFolder

COMMANDS = typer.main.get_command(app).commands
VALUES = {
    "optimize": ["size"],
    "false_per_minute": ["2"],
    "window": ["0", "2"],
    "name": ["bci"],
    "activations": ["int8"],
    "bundle": ["cmake"],
    "state": ["none"],
    "encoding": ["gbk"],
}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_flag_reaches_its_function_as_a_keyword(name, command, monkeypatch):
    function, received = getattr(muforge, name), []

    def work(*arguments):
        received.extend(arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr("muforge.commands.resolve_name", lambda _: work)
    keywords = inspect.signature(function).parameters
    flags = {p.name: p for p in COMMANDS[name].params if p.name != "as_json"}
    assert flags.keys() == keywords.keys() - {"on_decision", "default_window"}
    assert all(f"\n{keyword}: " in function.__doc__ for keyword in keywords)

    line = ["somewhere" for flag in flags.values() if flag.required]
    given = [flag for flag in flags.values() if flag.param_type_name == "option"]
    for flag in given:
        line += [flag.opts[0], *([] if flag.is_flag else VALUES.get(flag.name, ["1"]))]
    assert command(name, *line)[0] == 130
    assert all(getattr(received[-1], flag.name) != keywords[flag.name].default for flag in given)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"max_dorp": 1}, "Did you mean 'max_drop'"), ({"trials": "5"}, "--trials must be a number")],
)
def test_a_wrong_keyword_is_both_bad_input_and_a_type_error(keywords, message):
    with pytest.raises(muforge.InputError, match=message) as refusal:
        muforge.run(**keywords)
    assert isinstance(refusal.value, TypeError)


def test_a_decoders_recipe_comes_from_python_as_from_the_command(command):
    text = muforge.models("sccnet", recipe="paper")
    assert tomllib.loads(text)["model"] == "sccnet"
    assert command("models", "sccnet", "--recipe", "paper") == (0, " ".join(text.split()))


def test_help_groups_the_flags(command):
    said = command("run", "--help")[1]
    assert re.search("Training: --model .* Export: --calibrate .* Verification: --max-drop", said)


def test_help_imports_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", "-m", "muforge", "run", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "typer" in imported
    assert not imported & {"numpy", "torch", "mne", "matplotlib", "onnx", "pyocd", "jinja2"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run nowhere.edf", "nowhere.edf"),
        ("run --model eegnte", "eegnet"),
        ("run --board stm32", "nucleo-f446re"),
        ("run --name 2fast", "cannot start C identifiers"),
        ("run --activations int4", "auto, int8, int16"),
        ("run --bundle make", "cmake, arduino"),
        ("run --trials 0", "at least 1"),
        ("run --threshold 7", "threshold"),
        ("run --no-flash", "emulator that muforge starts itself"),
        ("run --decide-every 0", "--decide-every must be above 0"),
        ("run --decide-every nan", "--decide-every must be above 0"),
        ("run --smoothing -1", "--smoothing must be from 0"),
        ("train --model auto --recipe paper", "device recipes"),
        ("train --time-budget 3", "--model auto"),
        ("train --false-per-minute 3", "--self-paced"),
        ("train --seed -1", "--seed"),
        ("train --epochs 0", "epochs"),
        ("train --from nowhere", "not a run folder"),
        ("train --out notes.txt", "not a run folder"),
        ("export nowhere.onnx", "does not exist"),
        ("export notes.txt", "nor a .onnx"),
        ("export .", "not a run folder"),
        ("verify .", "not a run folder"),
        ("report nowhere", "does not exist"),
        ("models eegnte", "eegnet"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(
    line, message, command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    status, said = command(*line.split())
    assert status == 2
    assert said.startswith("error: ") and message in said
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_missing_tools_are_named_before_training(command, tmp_path, monkeypatch):
    assert command("doctor")[0] == 0
    monkeypatch.setenv("PATH", str(tmp_path))
    for arguments in (["doctor"], ["run", "--out", tmp_path / "run"]):
        status, said = command(*arguments)
        assert status == 2 and re.search("install.* gcc-arm-", said)
    assert not (tmp_path / "run").exists()


def test_ctrl_c_while_verifying_leaves_the_run_whole_and_no_process(run):
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    process = subprocess.Popen(
        [sys.executable, "-m", "muforge", "verify", run],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert "Trials on qemu-m4" in process.stderr.readline()
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
    assert before == {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    RunFolder(run).require("report")


def test_the_docs_and_the_makefile_use_only_commands_and_flags_that_exist(request):
    root = request.config.rootpath
    text = "\n".join(page.read_text() for page in [root / "README.md", *root.glob("docs/*.md")])
    blocks = "\n".join(re.findall(r"```(?:sh|console)\n(.*?)```", text, re.DOTALL))
    lines = re.findall(r"^(?:\$ )?muforge (\w.*)", blocks.replace("\\\n", " "), re.MULTILINE)
    assert lines
    lines += re.findall(r"/muforge (\w.*)", (root / "Makefile").read_text())
    for name, *words in (shlex.split(line, comments=True) for line in lines):
        known = {flag for parameter in COMMANDS[name].params for flag in parameter.opts}
        assert {word.split("=")[0] for word in words if word.startswith("--")} <= known, words


def test_the_wheel_holds_every_file_that_is_not_python(request, tmp_path):
    root = request.config.rootpath
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=root,
        check=True,
    )
    packed = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    places = {"firmware": "muforge_export/firmware/", "train": "", "export": "", "host_tools": ""}
    wanted = {
        prefix + path.relative_to(root / folder).as_posix()
        for folder, prefix in places.items()
        for path in (root / folder).rglob("*")
        if path.is_file() and path.suffix != ".pyc"
    }
    assert wanted <= packed
