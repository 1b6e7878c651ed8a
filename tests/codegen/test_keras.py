"""Keras models through TensorFlow's converter, to C."""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest

from muforge_export.errors import ModelError
from muforge_export.keras import convert_keras
from support.host_c import assert_file_matches_litert, run_checked

pytestmark = pytest.mark.skipif(
    importlib.util.find_spec("tensorflow") is None, reason="needs the tensorflow extra"
)
WINDOWS = np.random.default_rng(0).normal(size=(8, 6, 8)).astype(np.float32)


def test_a_model_of_many_layers_has_litert_bytes(tmp_path):
    path = tmp_path / "many.keras"
    run_checked([sys.executable, "-P", Path(__file__).parents[1] / "support/keras_models.py", path])
    assert_file_matches_litert(convert_keras(path, WINDOWS))


def test_a_damaged_file_is_refused(tmp_path):
    (tmp_path / "cut.keras").write_bytes(b"PK\3\4")
    with pytest.raises(ModelError, match=r"cannot convert cut\.keras: .*zip"):
        convert_keras(tmp_path / "cut.keras", WINDOWS)


def test_windows_that_are_not_finite_are_refused(tmp_path):
    with pytest.raises(ModelError, match="finite"):
        convert_keras(tmp_path / "any.keras", WINDOWS * np.nan)
