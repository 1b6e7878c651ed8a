"""What the quantizer chose and measured, as `quantization.json` holds it."""

from typing import Literal

from msgspec import Struct, field


class WindowCounts(Struct, frozen=True):
    """The calibration windows that were given, left out as artefacts, and sampled from the rest.

    `lost` windows are far larger than the others, and no way was found to keep all their outputs.
    """

    given: int
    artefacts: int
    used: int
    lost: int = 0


class MacCounts(Struct, frozen=True):
    """Multiply-accumulates before and after the rewrites."""

    onnx: int
    rewritten: int


class TensorRecord(Struct, frozen=True, kw_only=True):
    """An input, or a node's output. Only tensors that the float graph has too have ratios.

    `clipped` is the share of its values outside `range`. `sensitivity` is its share of the
    output's error if all is int8. `why` says why it is int16.
    """

    op: str
    shape: tuple[int, ...]
    dtype: str
    range: tuple[float, float]
    snr_db: float | None
    plain_snr_db: float | None
    clipped: float
    sensitivity: float | None = field(name="damage")
    is_int16: bool = field(name="widened")
    why: str | None


class QuantizationRecord(Struct, frozen=True):
    """`plain_snr_db` is that of min-max int8, with weights rounded to nearest.

    `feature_scales` lists "input" and "output" where that has a scale for each feature. The ranges
    of the tensors next to it are then those of standardised values. `own_scales` counts the
    tensors that the model came with a scale for: what is called float is then that model.
    """

    activations: str
    windows: WindowCounts
    macs: MacCounts
    snr_db: float
    plain_snr_db: float
    tensors: dict[str, TensorRecord]
    feature_scales: tuple[str, ...] = ()
    own_scales: int = 0


class Culprit(Struct, frozen=True):
    """The tensor at which a quantized model loses most of what it loses, as in `culprit.json`.

    The cause is "arithmetic" where its layer's weights or tables are too coarse.
    """

    tensor: str
    op: str
    dtype: str
    cause: Literal["clipping", "rounding", "arithmetic"]
