"""The manual's links lead somewhere, and its tables say what the code does."""

import inspect
import re
import tomllib
from pathlib import Path

import pytest
import typer.main
from msgspec import structs, to_builtins

import muforge
from muforge.cli.app import app
from muforge.measurements import Continuous, StreamResult
from muforge.reporting.record import Report
from muforge_train.frontend.draft import RECIPE_STAGES
from muforge_train.recipes import MODELS
from muforge_train.recipes.recipe import Training
from muforge_train.recordings import ReadOptions

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = typer.main.get_command(app).commands
OTHER_PROGRAMS_FLAGS = {"--record", "--targets", "--toolchain", "--build", "--target", "--help"}


def text_of(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def rows(page, header):
    """The cells of every table on the page that starts with this header."""
    tables = re.findall(rf"^\| {re.escape(header)}.*\n.*\n((?:\|.*\n)+)", text_of(page), re.M)
    return [re.split(r"(?<!\\)\|", line)[1:-1] for line in "".join(tables).splitlines()]


def names(cell):
    return re.findall(r"`([a-z-][\w-]*)[^`]*`", cell)


def settings(cell):
    return tomllib.loads("\n".join(re.findall(r"`(\w+ = [^`]+)`", cell)))


def flags_of(command):
    return {flag for each in COMMANDS[command].params for flag in each.opts + each.secondary_opts}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    text = text_of(page)
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    known = OTHER_PROGRAMS_FLAGS.union(*map(flags_of, COMMANDS))
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", text)) <= known


def test_the_manual_is_short():
    assert sum(len(text_of(page).split()) for page in PAGES) < 20_000


@pytest.mark.parametrize(
    ("page", "header", "expected"),
    [
        ("commands.md", "command", COMMANDS),
        ("decoders.md", "`--model`", MODELS),
        ("boards.md", "`--board`", [board["name"] for board in muforge.boards()]),
        ("data.md", "option", [f"--{o.name}".replace("_", "-") for o in ReadOptions.declared()]),
        ("front-end.md", "stage", RECIPE_STAGES),
        ("training.md", "`[training]` key", Training.__struct_fields__),
        ("report.md", "key", Report.__struct_fields__),
        ("streaming.md", "key", StreamResult.__struct_fields__),
        ("live.md", "key", Continuous.__struct_fields__),
    ],
)
def test_a_table_lists_what_the_code_has(page, header, expected):
    listed = {name for row in rows(page, header) for name in names(row[0])}
    assert listed == set(expected) - {"--default-window"}  # which only Python has


def test_the_defaults_are_the_codes():
    training = to_builtins(structs.asdict(Training()))
    for keys, defaults, _ in rows("training.md", "`[training]` key"):
        values = tomllib.loads(f"values = [{defaults.replace('`', '')}]")["values"]
        assert [training[key] for key in names(keys)] == values
    for stage, keys, _ in rows("front-end.md", "stage"):
        parameters = inspect.signature(RECIPE_STAGES[names(stage)[0]]).parameters
        assert all(parameters[key].default == value for key, value in settings(keys).items())
