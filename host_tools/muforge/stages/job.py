"""What a training will do, settled from its options before any data is read."""

from dataclasses import dataclass
from pathlib import Path

from muforge.errors import InputError
from muforge.options import AUTO, DEFAULT_MODEL, TrainOptions
from muforge.run_folder import RunFolder
from muforge_train.fitting import Trained, load_trained
from muforge_train.fitting.self_paced import self_paced_recipe
from muforge_train.fitting.train import choose_device
from muforge_train.recipes import Recipe, load_recipe
from muforge_train.recipes.variations import adapting
from muforge_train.recordings import ReadOptions
from muforge_train.selection.candidates import WIDEST_WINDOW


@dataclass(frozen=True)
class Job:
    """Under `--model auto`, `recipe` is the default decoder's until the search has chosen."""

    options: TrainOptions
    recipe: Recipe
    self_paced: bool
    parent: RunFolder | None
    start: Trained | None

    @property
    def is_auto(self) -> bool:
        return self.options.model == AUTO

    @property
    def out(self) -> Path:
        name = AUTO if self.is_auto else self.recipe.model
        return Path("runs", name) if self.options.out is None else Path(self.options.out)

    @property
    def reading(self) -> ReadOptions:
        window = self.recipe.default_window
        if self.parent and self.self_paced == bool(self.parent.trained.commands):
            window = self.parent.trained.window_s
        elif self.is_auto and not self.self_paced:
            window = WIDEST_WINDOW
        return self.options.for_recipe(window, self.recipe.drop_artefacts)


def plan_training(options: TrainOptions) -> Job:
    """Choose the recipe. Fine-tuning a self-paced decoder keeps it self-paced."""
    choose_device(options.device)
    _check_auto(options)
    parent, start = None, None
    if options.from_run is not None:
        parent = RunFolder(options.from_run)
        parent.require("train")
        start = load_trained(parent.path)
    was_self_paced = bool(start and start.calibration)
    self_paced = options.self_paced or was_self_paced
    if options.false_per_minute != TrainOptions.false_per_minute and not self_paced:
        raise InputError("--false-per-minute sets the threshold of commands. Add --self-paced.")
    recipe = _choose_recipe(options, start)
    is_adapted = was_self_paced and start is not None and recipe is start.recipe
    recipe = as_asked(options, self_paced and not is_adapted, recipe)
    return Job(options, recipe, self_paced, parent, start)


def as_asked(options: TrainOptions, self_paced: bool, recipe: Recipe) -> Recipe:
    """Make the changes that the options ask of any recipe."""
    if self_paced and recipe.name == "device":
        recipe = self_paced_recipe(recipe)
    if options.adapt:
        recipe = adapting(recipe)
    if options.epochs is not None:
        recipe = recipe.changed({"training.epochs": options.epochs})
    return recipe


def _check_auto(options: TrainOptions) -> None:
    if options.model != AUTO and options.time_budget != TrainOptions.time_budget:
        raise InputError(f"--time-budget limits the search for a decoder. Add --model {AUTO}.")
    if options.model == AUTO and (options.from_run or options.recipe not in (None, "device")):
        raise InputError(
            f"--model {AUTO} trains the device recipes from the start. Leave out --recipe and "
            "--from, or name a decoder."
        )


def _choose_recipe(options: TrainOptions, start: Trained | None) -> Recipe:
    model, recipe = None if options.model == AUTO else options.model, options.recipe
    if start is not None and recipe is None and model in (None, start.recipe.model):
        return start.recipe
    name = "device" if recipe is None else str(recipe)
    if model is None and name in ("device", "paper"):
        model = DEFAULT_MODEL if start is None else start.recipe.model
    return load_recipe(model, name)
