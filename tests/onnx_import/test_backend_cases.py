"""ONNX's own test cases, for each operator that is listed: right, or refused for the true cause.

A case's first input is the model's, and its other inputs are made weights.
"""

import re
import warnings
from copy import deepcopy

import numpy as np
import onnx
from onnx import numpy_helper
from onnx.backend.test.case.node import collect_testcases

from muforge_export.errors import ModelError
from muforge_export.onnx_import.lower import OPERATORS, lower_onnx
from muforge_export.onnx_import.model import brought_up_to_date
from muforge_export.quantize.attempt import traced
from muforge_export.rewrites import simplify

# A refusal, and the names of the cases of which it is true.
TRUE_OF = {
    r"has the type (bfloat|u?int[24]|float[48])": r"(?i)bfloat|int[24]|float[48]|e[458]m",
    "is no tensor": "identity_(opt|sequence)",
    "has no values": "empty|allowzero|zero_size",
    "Node x is not finite": "tied_maxima",  # Its input holds infinities.
    "returns its input unchanged": "cast|dropout|identity|one_input|noop|inbounds|permutations_0",
    "does not depend on the input": "shape|size|isnan|dynamicquantize|slice_start_out_of_bounds",
    "outputs in use": "layer_normalization|dropout.*mask|with_argmax",
    r" to (u?int[24]|float[48])": r"(?i)int[24]|float[48]|e[458]m",
    "in training mode": "training",
    "in 3 dimensions": "3d",
    "with dilation": "pool_[12]d_dilations",
    "Div of integers": "div_u?int",
    "Einsum other than a product of two": "einsum_(transpose|sum|batch_diagonal|scalar|inner_prod)",
    "GatherND over several axes": "gathernd",
    "Loop that runs over no sequence": "loop1[136]",
    "needs positive values": "reciprocal_example",
    "p other than 2": "l1normalization",
    "Pad that cuts away all": "pad_(negative_pads|to_empty)",
    "Pow with several exponents": "test_pow",
    "Resize in the mode cubic": "cubic",
    "Resize in the mode tf_crop_and_resize": "tf_crop_and_resize",
    "Resize with antialiasing": "antialias",
    "several scales for one activation": "quantizelinear_(axis|u?int[24]|blocked)",
    "Scan over a constant": "scan9",
    "from opset 8 to 13": "scan_sum",
    "Where with operand 0 computed": "where",
}


def found_and_expected(case):
    (given, *weights), expected = (
        [numpy_helper.to_array(x) if isinstance(x, onnx.TensorProto) else x for x in side]
        for side in case.data_sets[0]
    )
    model = deepcopy(case.model)
    for value, array in zip(model.graph.input[1:], weights, strict=True):
        model.graph.initializer.append(numpy_helper.from_array(np.asarray(array), value.name))
    network = simplify(lower_onnx(brought_up_to_date(model), getattr(given, "shape", ())))
    window = np.asarray(given, np.float32).reshape(1, *network.layers[network.inputs[0]].shape)
    expected = np.hstack([np.ravel(x).astype(np.float32) for x in expected])
    return traced(network, window).outputs.ravel(), expected


def fault_of(case):
    try:
        found, expected = found_and_expected(case)
    except ModelError as refusal:
        causes = (names for cause, names in TRUE_OF.items() if re.search(cause, str(refusal)))
        return not any(re.search(names, case.name) for names in causes) and str(refusal)
    # Rounding to 16 bits is left to the quantizer, and float16 is computed in float32.
    slack = 0.5 if re.search("test_quantizelinear_u?int16", case.name) else 1e-4
    share = 1e-2 if "float16" in case.name.lower() else 1e-3
    return not (found.shape == expected.shape and np.allclose(found, expected, share, slack))


def test_every_case_is_right_or_refused_for_its_true_cause():
    with warnings.catch_warnings(action="ignore"):
        cases = collect_testcases()
        cases = [x for x in cases if [n.op_type in OPERATORS for n in x.model.graph.node] == [True]]
        assert len(cases) > 600
        faults = [f"{case.name}: {fault}" for case in cases if (fault := fault_of(case))]
    assert not faults, "\n".join(faults)
