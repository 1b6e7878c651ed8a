"""Rules that make a float network cheaper and leave its function as it is."""

from muforge_export.network.layers import Network
from muforge_export.rewrites.convolutions import (
    fold_padding,
    merge_filters,
    pool_by_stride,
    spatial_filter_first,
    time_along_width,
)
from muforge_export.rewrites.crops import crop_early
from muforge_export.rewrites.engine import Rule, apply_rules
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
    crop_early,
    spatial_filter_first,
    merge_filters,
    pool_by_stride,
    gain_after_pool,
    max_pool_first,
    whole_pool_as_mean,
)


def simplify(network: Network) -> Network:
    """Apply every rule until none matches."""
    # Turning a filter puts reshapes round it, which would hide it from the other rules.
    return apply_rules(apply_rules(network, RULES), (*RULES, time_along_width))
