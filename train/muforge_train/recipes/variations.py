"""Changes to a recipe that options ask for, whatever its decoder."""

from muforge_train.recipes.recipe import Recipe

_BEFORE_ADAPTING = ("highpass", "lowpass", "bandpass", "mains", "notch", "resample")


def adapting(recipe: Recipe) -> Recipe:
    """Put running alignment after the first filters, in place of any other alignment."""
    names = [stage["stage"] for stage in recipe.front_end]
    if "adapt" in names:
        return recipe
    place = next((i for i, name in enumerate(names) if name not in _BEFORE_ADAPTING), len(names))
    later = [stage for stage in recipe.front_end[place:] if stage["stage"] != "align"]
    return recipe.changed({"front_end": [*recipe.front_end[:place], {"stage": "adapt"}, *later]})


def high_passed(recipe: Recipe, low_hz: float) -> Recipe:
    """Raise the recipe's high-pass to `low_hz`, if it has one that is lower."""
    edges = [stage["low_hz"] for stage in recipe.front_end if stage["stage"] == "highpass"]
    if any(isinstance(edge, int | float) and edge < low_hz for edge in edges):
        return recipe.changed({"front_end.highpass.low_hz": low_hz})
    return recipe
