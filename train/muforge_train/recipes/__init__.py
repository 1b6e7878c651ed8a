"""Recipes: a decoder's front end, structure and training, as TOML. Nothing here imports torch."""

from muforge_train.recipes.loading import MODELS, load_recipe, recipe_text
from muforge_train.recipes.recipe import Recipe, Training

__all__ = ["MODELS", "Recipe", "Training", "load_recipe", "recipe_text"]
