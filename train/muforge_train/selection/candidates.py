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
        """Yield each decoder on the rhythms alone, without slow signal."""
        for model in MODELS:
            recipe = self.prepare(load_recipe(model))
            if high_passed(recipe, _SLOW_UP_TO_HZ) == recipe:
                yield Candidate(recipe)
            else:
                band = f"from {_RHYTHMS_FROM_HZ:g} Hz"
                yield Candidate(high_passed(recipe, _RHYTHMS_FROM_HZ), (band,))

    def variations(self, of: Candidate) -> Iterator[Candidate]:
        """Yield one of the first with its recipe's own band, adapting, and on an early window."""
        if of.settings:
            yield Candidate(self.prepare(load_recipe(of.recipe.model)))
        if self.try_adapting and (recipe := adapting(of.recipe)) != of.recipe:
            yield Candidate(recipe, (*of.settings, "adapting"))
        if self.vary_window:
            recipe = of.recipe.changed({"default_window": list(_EARLY_WINDOW)})
            yield Candidate(recipe, (*of.settings, "{:g} to {:g} s".format(*_EARLY_WINDOW)))
