"""The table of operators against the TFLite schema, and against every pass that must know them."""

import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema

from muforge_export.codegen.operators import LOWERINGS
from muforge_export.network.builder import Builder
from muforge_export.network.evaluate import evaluate
from muforge_export.onnx_import import lower_onnx
from muforge_export.operators import OPERATORS, Trait, names_with
from muforge_export.quantize.integer import Emitter
from muforge_export.quantize.ranges import measure_ranges
from muforge_export.quantize.weights import round_convolutions
from muforge_export.rewrites import simplify
from muforge_export.tflite.schema import OPERATOR_CODES, encode_options
from support.host_c import assert_matches_litert
from support.torch_models import CHANNELS, MODELS, SAMPLES, built, exported

FLOAT = {op: record for op, record in OPERATORS.items() if record.function}
LOOP_PARTS = ("CARRY", "LOOP", "STEP")
ACTIVATIONS = [op for op in names_with(Trait.ACTIVATION) if op in FLOAT]


@pytest.fixture(scope="module")
def options():
    """The options of a layer of each operator that the test models are lowered to."""
    shape = (1, CHANNELS, SAMPLES)
    networks = [lower_onnx(exported(built(make)), shape) for make in MODELS.values()]
    return {layer.op: layer.options for network in networks for layer in network.layers.values()}


def test_every_float_operator_is_in_a_test_model(options):
    assert options.keys() - {"INPUT", "CONSTANT", *LOOP_PARTS} == FLOAT.keys() - {"ROUND_TO"}


def test_names_are_tflite_s():
    assert OPERATORS.keys() - OPERATOR_CODES.keys() == {
        "CLAMP",
        "CONV",
        "ERF",
        "ROUND_TO",
        *LOOP_PARTS,
    }
    assert all(hasattr(schema, record.options) for record in OPERATORS.values() if record.options)


def test_every_operator_with_a_kernel_has_a_record():
    assert LOWERINGS.keys() & OPERATOR_CODES.keys() <= OPERATORS.keys()


def test_options_without_a_table_are_not_dropped_silently():
    with pytest.raises(AssertionError, match="TANH names no table"):
        encode_options("TANH", {"alpha": 0.1})


@pytest.mark.parametrize("op", ACTIVATIONS)
def test_an_activation_s_record_is_true(op, options):
    record = OPERATORS[op]
    positive = record.traits & (Trait.REFUSES_NEGATIVE | Trait.STEEP_AT_ZERO)
    x = np.linspace(0.05 if positive else -12.003, 12, 500)

    def f(x):
        return record.run(x, **options[op])[0]

    [slope] = record.run(x, **options[op])[1](np.ones_like(x))
    np.testing.assert_allclose(slope, (f(x + 1e-6) - f(x - 1e-6)) / 2e-6, rtol=1e-4, atol=2e-3)
    np.testing.assert_allclose(f(np.clip(x, *record.not_flat)), f(x), atol=5e-4)
    np.testing.assert_allclose(np.clip(f(x), *record.results), f(x), atol=5e-4)
    if record.traits & Trait.KEEPS_GAIN:
        np.testing.assert_allclose(f(3 * x), 3 * f(x))
    if record.traits & Trait.AFTER_MAX_POOL:
        assert (np.diff(f(x)) >= 0).all()


def test_every_activation_becomes_c_in_int8_and_int16(options):
    given, graphs = np.random.default_rng(0).uniform(0.1, 3, (8, 16)), []
    for op in ACTIVATIONS:
        b = Builder()
        b.origin = op
        x = b.input((1, 16))
        network = simplify(b.finish([x.name], [b.add(op, b.add("MUL", x, x), **options[op]).name]))
        trace = evaluate(network, given)
        ranges, rounded = measure_ranges(trace), round_convolutions(trace)
        graphs += [Emitter(network, ranges, x, rounded).graph() for x in (set(), {*network.layers})]
    assert_matches_litert(graphs, flags=["-O0"])
