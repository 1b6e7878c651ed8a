"""The tables of formats and data sets."""

import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

from muforge_train.recordings import datasets, formats


def test_no_suffix_belongs_to_two_formats():
    suffixes = [*formats.SUFFIXES, *formats.HEADER_SUFFIX]
    assert len(set(suffixes)) == len(suffixes)


def test_the_manual_names_every_suffix():
    manual = (Path(__file__).parents[2] / "docs/data.md").read_text(encoding="utf-8")
    assert [suffix for suffix in formats.SUFFIXES if f"`{suffix}`" not in manual] == []


def test_every_data_set_has_its_row():
    modules = {f"{datasets.__name__}.{m.name}" for m in pkgutil.iter_modules(datasets.__path__)}
    parts = (part for row in datasets.DATA_SETS for part in vars(row).values())
    assert modules <= {getattr(part, "__module__", "") for part in parts}


@pytest.mark.parametrize(
    ("module", "heavy"),
    [("options", {"numpy", "scipy", "mne"}), ("reading", {"mne", "pyxdf", "h5py", "pymatreader"})],
)
def test_a_library_is_loaded_only_by_the_reader_that_needs_it(module, heavy):
    script = f"import sys, muforge_train.recordings.{module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert heavy.isdisjoint(loaded)
