"""The commands of the README and the tutorial run as they are written, on less data."""

import json
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import typer.main

import muforge
from muforge.cli.app import app
from support.host_c import run_checked

ROOT = Path(__file__).parents[2]
# What is added to a command with that word in it.
QUICK = {"simulate": "--tasks 8", "run": "--epochs 2 --trials 2", "auto": "--time-budget 0.01"}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def follow(page):
    """Run each muforge command and script. An emulator stands in for a plugged-in board."""
    for script in blocks(page, "python"):
        Path("own.py").write_text(script)
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *words = shlex.split(line, comments=True)
        if program == "python":
            runpy.run_path(*words)
        elif program == "make":  # CI itself starts this way
            targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.M)
            assert set(words) <= set(targets)
        elif program == "muforge":
            if "a board" in line or "plugged in" in line:
                words += ["--board", "qemu-m7", "--trials", "2", "--no-stream"]
            elif "--emulate" in words:
                words += ["--no-stream"]
                if not shutil.which("renode"):
                    continue
            words += " ".join(QUICK.get(word, "") for word in words).split()
            assert not typer.main.get_command(app)(words, standalone_mode=False), line
        else:
            assert line == "source .venv/bin/activate"


@pytest.mark.parametrize(
    ("page", "runs"), [("README.md", ["mine"]), ("docs/tutorial.md", ["mine", "own"])]
)
def test_a_page_can_be_followed(page, runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(page)
    reports = [json.loads(Path("runs", run, "report.json").read_text()) for run in runs]
    assert [report["verdict"] for report in reports] == ["passed"] * len(runs)
    assert reports[0]["simulated"]

    (code,) = blocks(page, "c")
    if "#include" not in code:
        around = '#include "model.h"\nmodel_state state;\nmodel_decision decision;\n'
        code = f"{around}void on_sample(const float *microvolts) {{\n{code}}}\n"
    Path("firmware.c").write_text(f"void act_on(int command);\n{code}")
    run_checked(
        ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-Iruns/mine/c", "-c", "firmware.c"]
    )


def test_simulated_files_replace_nothing(tmp_path):
    (tmp_path / "day2").mkdir()
    with pytest.raises(muforge.InputError, match="day2 is already there"):
        muforge.simulate(tmp_path)
    assert not (tmp_path / "day1").exists()
