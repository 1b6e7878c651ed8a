"""Rules that make a float network cheaper and leave its function as it is."""

from muforge_export.network.layers import FloatGraph
from muforge_export.rewrites.convolutions import (
    fold_constants,
    fold_padding,
    merge_filters,
    pool_by_stride,
    spatial_filter_first,
    time_along_width,
)
from muforge_export.rewrites.crops import crop_early
from muforge_export.rewrites.engine import Rule, apply_rules
from muforge_export.rewrites.gelu import erf_as_tanh, gelu_from_erf
from muforge_export.rewrites.tidy import (
    gain_after_pool,
    join_reshapes,
    max_pool_first,
    whole_pool_as_mean,
)

# Where two rules match a layer, the earlier one is taken.
RULES: tuple[Rule, ...] = (
    join_reshapes,
    fold_padding,
    gelu_from_erf,
    crop_early,
    spatial_filter_first,
    merge_filters,
    fold_constants,
    pool_by_stride,
    gain_after_pool,
    max_pool_first,
    whole_pool_as_mean,
)
# These would hide patterns from the rules above, and so wait for them.
LATE_RULES: tuple[Rule, ...] = (time_along_width, erf_as_tanh)


def simplify(network: FloatGraph) -> FloatGraph:
    """Apply every rule until none matches."""
    return apply_rules(apply_rules(network, RULES), RULES + LATE_RULES)
