"""The decoders that `--model auto` tries, and the settings that it varies."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from muforge_train.recipes import Recipe, load_recipe
from muforge_train.recipes.variations import adapting, high_passed

# Quick ones first, in case time runs out. Those left out cost far more, and have scored no better.
MODELS = (
    "tangent",
    "csp-lda",
    "eegnet",
    "sccnet",
    "fbcsp",
    "stft-cnn",
    "shallow",
    "eeg-tcnet",
    "deep",
    "atcnet",
)
WIDEST_WINDOW = (0.0, 4.0)
_EARLY_WINDOW = (0.5, 2.5)
_SLOW_UP_TO_HZ, _RHYTHMS_FROM_HZ = 1.5, 7.0


@dataclass(frozen=True, eq=False)
class Candidate:
    recipe: Recipe
    settings: tuple[str, ...] = ()  # how it differs from the device recipe, in words

    @property
    def name(self) -> str:
        return ", ".join((self.recipe.model, *self.settings))

    @property
    def shape(self) -> str:
        """What its cost depends on, which is all but the band."""
        stages = [stage["stage"] for stage in self.recipe.front_end]
        return f"{self.recipe.model} {self.recipe.default_window} {stages}"


@dataclass(frozen=True)
class Field:
    """`prepare` makes the changes that the user asked of every recipe."""

    prepare: Callable[[Recipe], Recipe]
    vary_window: bool
    try_adapting: bool

    def first(self) -> Iterator[Candidate]:
        """Yield each decoder on the rhythms alone, and then those whose recipes keep slow signal."""
        recipes = [self.prepare(load_recipe(model)) for model in MODELS]
        slow = [r for r in recipes if high_passed(r, _SLOW_UP_TO_HZ) != r]
        for recipe in recipes:
            if recipe in slow:
                yield Candidate(
                    high_passed(recipe, _RHYTHMS_FROM_HZ), (f"from {_RHYTHMS_FROM_HZ:g} Hz",)
                )
            else:
                yield Candidate(recipe)
        yield from map(Candidate, slow)

    def variations(self, of: Candidate) -> Iterator[Candidate]:
        if self.try_adapting and (recipe := adapting(of.recipe)) != of.recipe:
            yield Candidate(recipe, (*of.settings, "adapting"))
        if self.vary_window:
            recipe = of.recipe.changed({"default_window": list(_EARLY_WINDOW)})
            yield Candidate(recipe, (*of.settings, "{:g} to {:g} s".format(*_EARLY_WINDOW)))
