"""Recipes: a decoder's front end, structure and training, as TOML.

Importing this does not import torch. Loading a recipe does, to read its decoder's arguments.
"""

from muforge_train.recipes.built_in import MODELS, recipe_text
from muforge_train.recipes.loading import load_recipe
from muforge_train.recipes.recipe import Recipe, Training

__all__ = ["MODELS", "Recipe", "Training", "load_recipe", "recipe_text"]
