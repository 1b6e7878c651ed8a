"""The record of one operator. Passes ask it for traits, and keep no lists of names."""

from dataclasses import dataclass
from enum import Flag, auto
from math import inf

from muforge_export.arrays import Array, Interval
from muforge_export.operators.functions import Function, Result

EVERYTHING = (-inf, inf)


class Trait(Flag):
    """What a pass may rely on."""

    NONE = 0
    ELEMENTWISE = auto()  # reads its operands at the result's position only, with broadcasting
    ACTIVATION = auto()  # elementwise, with one operand
    DATA_MOVEMENT = auto()  # rearranges, repeats or pads the values of one operand
    RESHAPE = auto()  # data movement that leaves memory as it is
    CONVOLUTION = auto()  # slides weights over an image
    POOL = auto()
    REDUCTION = auto()  # over the axes that its second operand lists
    WEIGHTED = auto()  # has weights and a bias

    KEEPS_GAIN = auto()  # f(g * x) = g * f(x), for a positive gain in each channel
    AFTER_MAX_POOL = auto()  # monotonic, and to be run after a maximum pool rather than before
    SAME_SCALE = auto()  # TFLite demands one scale for its operands and its result
    COPIES = auto()  # passes on values as they are, and so adds no rounding
    FUSES_RELU = auto()  # can do the work of a ReLU that follows it
    INT16_TABLE = auto()  # has no int16 kernel in C, where a table serves
    REFUSES_NEGATIVE = auto()  # LiteRT stops with an error below zero
    STEEP_AT_ZERO = auto()  # TFLite's int16 table is too coarse there


@dataclass(frozen=True)
class Operator:
    """An operator's traits, its float form if the float graph has it, and its TFLite form."""

    traits: Trait = Trait.NONE
    function: Function | None = None
    # The TFLite versions that added int8 and int16, and a fifth axis.
    versions: tuple[int, int] = (1, 1)
    five_axes_version: int = 1
    float_version: int = 1
    # The schema's table for its options.
    options: str = ""
    # The int8 scale and zero point that TFLite prescribes for the result.
    fixed_scale: tuple[float, int] | None = None
    # Outside `not_flat` the function is within 1/2000 of its limit. Its results lie in `results`.
    not_flat: Interval = EVERYTHING
    results: Interval = EVERYTHING
    # What int16 adds on a Cortex-M4: instructions for each value made, and calls of kernels.
    int16_instructions: int = 4
    int16_calls: int = 0
    # The positions of the inputs that it also writes, and that TFLite keeps from call to call.
    variables: tuple[int, ...] = ()

    def run(self, *operands: Array, **options: object) -> Result:
        """Return the float result, and the function that takes its gradient to the operands'."""
        assert self.function, "the operator's record has no float function"
        return self.function(*operands, **options)
