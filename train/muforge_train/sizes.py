"""The catalogue of decoders with their sizes, as `muforge models` lists it."""

from typing import Any

import numpy as np

from muforge_train.decoders import DECODERS
from muforge_train.fitting.network import build_network, count_parameters
from muforge_train.frontend.design import design_front_end
from muforge_train.recipes import load_recipe
from muforge_train.recipes.built_in import BUILT_IN
from muforge_train.trials import Trials


def describe_decoders() -> list[dict[str, Any]]:
    """List the decoders, with each recipe's parameters on 22 channels, 250 Hz and 4 classes."""
    return [
        {
            "name": name,
            "summary": entry.summary,
            "source": entry.source,
            "parameters": {recipe: _reference_parameters(name, recipe) for recipe in BUILT_IN},
        }
        for name, entry in DECODERS.items()
    ]


def _reference_parameters(model: str, recipe_name: str) -> int:
    """Count a built-in recipe's parameters on its own window of 22 channels and 4 classes."""
    recipe, sfreq, count = load_recipe(model, recipe_name), 250.0, 4
    start_s, end_s = recipe.default_window
    noise = np.random.default_rng(0).normal(size=(count, 22, round((end_s - start_s) * sfreq)))
    numbers, blank = np.arange(count), np.full(count, "")
    trials = Trials(
        noise.astype(np.float32),
        labels=numbers,
        subjects=blank,
        sessions=blank,
        files=blank,
        parts=blank,
        groups=numbers,
        cues_s=np.full(count, np.nan),
        classes=tuple("abcd"),
        channels=tuple(map(str, range(22))),
        sfreq=sfreq,
    )
    return count_parameters(build_network(recipe, design_front_end(recipe.front_end, trials), 4))
