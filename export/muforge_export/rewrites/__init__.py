"""Rules that make a float network cheaper and leave its function as it is."""

from muforge_export.network.layers import FloatGraph
from muforge_export.rewrites import convolutions, crops, gelu, tidy
from muforge_export.rewrites.engine import Rule, apply_rules

# Where two rules match a layer, the earlier one is taken.
RULES: tuple[Rule, ...] = (
    tidy.join_reshapes,
    tidy.reshape_last,
    convolutions.fold_padding,
    gelu.gelu_from_erf,
    crops.join_crops,
    crops.crop_operands,
    crops.crop_one_part,
    crops.crop_before_convolution,
    crops.last_step_only,
    convolutions.spatial_filter_first,
    convolutions.merge_convolutions,
    convolutions.fold_constants,
    convolutions.pool_by_stride,
    tidy.gain_after_pool,
    tidy.max_pool_first,
    tidy.whole_pool_as_mean,
)
# These would hide patterns from the rules above, and so wait for them.
LATE_RULES: tuple[Rule, ...] = (convolutions.time_along_width, gelu.erf_as_tanh)


def simplify(network: FloatGraph) -> FloatGraph:
    """Apply every rule until none matches."""
    return apply_rules(apply_rules(network, RULES), RULES + LATE_RULES)
