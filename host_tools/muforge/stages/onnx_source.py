"""An ONNX model with its windows. Every model that muforge is to quantize comes this way."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx

from muforge.console import say
from muforge.fit import check_before_quantizing
from muforge.stages.source import Source, UserData, chosen_pairs, described, thinned
from muforge.windows import ArraySource, Calls, Windows, read_calls, seeded_calls
from muforge_export.arrays import Shape, flattened, packed
from muforge_export.fidelity import guess_task
from muforge_export.graph import Port, Tensor, short_name
from muforge_export.network.layers import FloatGraph
from muforge_export.onnx_import import (
    declared_shapes,
    fit_shape,
    lower_onnx,
    output_names,
    run_outputs,
)
from muforge_export.onnx_import.ends import state_of, with_pairs, with_shapes
from muforge_export.onnx_import.wiring import wiring_of
from muforge_export.quantize.own_scales import own_intervals
from muforge_export.quantize.scales import covering
from muforge_export.rewrites import simplify


def from_onnx(path: Path, model: onnx.ModelProto, given: UserData) -> Source:
    """Refuse what is wrong with the model first, and then what is wrong with its windows."""
    if len(declared_shapes(model)) > 1:
        model = _with_state(with_shapes(model, _fitted_shapes(model, given)), given)
    elif given.state:
        _with_state(model, given)  # It has none to pair, and says so.
    shape = next(iter(_fitted_shapes(model, given).values()))
    # Where an axis is free and there are no windows, the model cannot be looked at yet.
    if given.arrays() and len(declared_shapes(model)) == 1:
        flag, arrays = (
            ("--test", given.test) if given.calibrate is None else ("--calibrate", given.calibrate)
        )
        assert arrays is not None
        shape = read_for(model, arrays, flag).windows.shape[1:]
    elif 0 in next(iter(declared_shapes(model).values()), ()) or not shape:
        given.needed_calibration(path.name)
    network = simplify(lower_onnx(model, shape))
    check_before_quantizing(path.name, network, given.board)

    calibration = _calibration(path, model, network, given)
    test = calibration if given.test is None else read_for(model, given.test, "--test", shape)
    names = output_names(model)
    outputs = [flattened(x) for x in run_outputs(model, *calibration)[: len(names)]]
    windows = Windows.of(thinned(calibration, packed(outputs)), test)
    sizes = {name: values.shape[1] for name, values in zip(names, outputs, strict=True)}
    source = described(path, windows, sizes, given, lambda index: guess_task(outputs[index]))
    return replace(source, onnx=model)


def read_for(model: onnx.ModelProto, source: ArraySource, flag: str, shape: Shape = ()) -> Calls:
    """Read windows for a model's inputs. A lone one has `shape`, or that of the windows."""
    declared, state = declared_shapes(model), [read for read, _ in state_of(model)]
    if len(declared) > 1:
        inputs = {name: (1, *each) for name, each in declared.items() if name not in state}
        return read_calls(source, inputs, flag, state)
    ((name, free),) = declared.items()
    return read_calls(source, {name: lambda one: (1, *(shape or fit_shape(free, one)))}, flag)


def _fitted_shapes(model: onnx.ModelProto, given: UserData) -> dict[str, Shape]:
    """Return each input's shape for one call. A free axis that no window sets has a length of 1."""
    arrays, shapes = {short_name(name): x for name, x in given.arrays().items()}, {}
    for position, (name, declared) in enumerate(declared_shapes(model).items()):
        array = arrays.get(short_name(name), None if position else arrays.get(""))
        windows = () if array is None else (array.shape[1:], array.shape[2:])
        fits = (fit_shape(declared, window) for window in windows)
        shape = next((fit for fit in fits if np.prod(fit) in map(np.prod, windows)), declared)
        shapes[name] = tuple(size or 1 for size in shape)
    return shapes


def _with_state(model: onnx.ModelProto, given: UserData) -> onnx.ModelProto:
    network = lower_onnx(model, next(iter(_fitted_shapes(model, given).values())))
    sizes = (network.layers[name].size for name in network.outputs)
    pairs = chosen_pairs(
        wiring_of(model, dict(zip(output_names(model), sizes, strict=True))), given
    )
    return with_pairs(model, pairs) if pairs else model


def _calibration(path: Path, model: onnx.ModelProto, network: FloatGraph, given: UserData) -> Calls:
    """A quantized model needs no windows: noise shows the range of what it has left in float."""
    own = own_intervals(network) if path.suffix.lower() == ".onnx" else {}
    if given.calibrate is not None or not own.keys() >= set(network.inputs):
        return read_for(model, given.needed_calibration(path.name, network.inputs), "--calibrate")
    if unsettled := [
        x for x in network.layers.values() if x.name not in own and x.op != "CONSTANT"
    ]:
        say(
            f"{path.name} has no scale for {len(unsettled)} of its tensors. Their ranges are taken "
            "from noise; to take them from your data, add --calibrate."
        )
    tensors = (
        Tensor(name, network.layers[name].shape, "int8", covering(own[name], "int8"))
        for name in network.inputs
    )
    return seeded_calls(Port(tuple(tensors)), bool(network.state))
