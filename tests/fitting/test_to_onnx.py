"""A user's own module becomes ONNX."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

from muforge_train.errors import DataError
from muforge_train.to_onnx import run_module, to_onnx
from support.torch_models import Function


def test_the_export_is_the_module_in_evaluation_mode_and_leaves_it_alone():
    module = nn.Sequential(nn.Conv1d(3, 4, 5), nn.BatchNorm1d(4), nn.Dropout(), nn.Flatten())
    windows = np.random.default_rng(0).normal(size=(7, 3, 20))
    session = onnxruntime.InferenceSession(to_onnx(module, windows))
    assert module.training
    assert session.get_inputs()[0].shape == [1, 3, 20]
    window = windows[3:4].astype(np.float32)
    expected = module.eval()(torch.from_numpy(window)).detach()
    np.testing.assert_allclose(session.run(None, {"input": window})[0], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Linear(9, 2), r"shape \(1, 3, 20\)"),
        (Function(lambda x: x.sum().item()), "returns a float"),
    ],
)
def test_a_module_that_gives_no_logits_is_refused(module, message):
    with pytest.raises(DataError, match=message):
        run_module(module, np.zeros((2, 3, 20)))
