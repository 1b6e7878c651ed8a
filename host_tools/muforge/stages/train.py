"""From recordings to a trained decoder in a run folder."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from muforge.ancestry import refuse_seen
from muforge.console import Advance, progress, say
from muforge.errors import InputError
from muforge.formats import percent
from muforge.options import DEFAULT_MODEL, TrainOptions
from muforge.run_folder import RunFolder
from muforge.stages.trained_files import store_training
from muforge_train.fitting import Epoch, Trained, load_trained, train_decoder
from muforge_train.fitting.self_paced import self_paced_recipe, sliding_trials, train_self_paced
from muforge_train.fitting.train import choose_device
from muforge_train.frontend.design import design_front_end
from muforge_train.recipes import Recipe, load_recipe
from muforge_train.recipes.variations import adapting
from muforge_train.recordings import read_split
from muforge_train.splits import Split
from muforge_train.stretches import read_stretches
from muforge_train.trials import Trials


@dataclass(frozen=True)
class Job:
    """What a training will do, settled before any data is read."""

    options: TrainOptions
    recipe: Recipe
    self_paced: bool
    parent: RunFolder | None
    start: Trained | None

    @property
    def out(self) -> Path:
        return (
            Path("runs", self.recipe.model) if self.options.out is None else Path(self.options.out)
        )


def train(data: Any, options: TrainOptions) -> Path:
    """Train a decoder, and return its run folder."""
    job = plan_training(options)
    with RunFolder.writing(job.out) as run:
        train_into(run, data, job)
    return run.path


def plan_training(options: TrainOptions) -> Job:
    """Choose the recipe. Fine-tuning a self-paced decoder keeps it self-paced."""
    choose_device(options.device)
    parent, start = None, None
    if options.from_run is not None:
        parent = RunFolder(options.from_run)
        parent.require("train")
        start = load_trained(parent.path)
    self_paced = options.self_paced or bool(start and start.calibration)
    if options.false_per_minute != TrainOptions.false_per_minute and not self_paced:
        raise InputError("--false-per-minute sets the threshold of commands. Add --self-paced.")
    recipe = _choose_recipe(options, start)
    is_adapted = start is not None and start.calibration is not None and recipe is start.recipe
    if self_paced and recipe.name == "device" and not is_adapted:
        recipe = self_paced_recipe(recipe)
    if options.adapt:
        recipe = adapting(recipe)
    if options.epochs is not None:
        recipe = recipe.changed({"training.epochs": options.epochs})
    return Job(options, recipe, self_paced, parent, start)


def _choose_recipe(options: TrainOptions, start: Trained | None) -> Recipe:
    model, recipe = options.model, options.recipe
    if start is not None and recipe is None and model in (None, start.recipe.model):
        return start.recipe
    name = "device" if recipe is None else str(recipe)
    if model is None and name in ("device", "paper"):
        model = DEFAULT_MODEL if start is None else start.recipe.model
    return load_recipe(model, name)


def train_into(
    run: RunFolder, data: Any, job: Job, check: Callable[[Trials], None] | None = None
) -> None:
    """Read the data, train and store. `check` may refuse the training trials before that."""
    options, recipe = job.options, job.recipe
    window = recipe.default_window
    if job.parent and job.self_paced == bool(job.parent.trained.commands):
        window = job.parent.trained.window_s
    reading = options.for_recipe(window, recipe.drop_artefacts)
    split = read_split(data, options.test, reading)
    if job.parent:
        refuse_seen(job.parent, split.test)
    if check:
        check(split.train)
    _announce(split, job)

    def fit(trials: Trials, title: str = "") -> Trained:
        with _epoch_progress(title or recipe.model) as on_epoch:
            return train_decoder(
                trials,
                recipe,
                seed=options.seed,
                start=job.start,
                device=options.device,
                checkpoint=None if title else run.checkpoint,
                on_epoch=on_epoch,
            )

    if job.self_paced:
        _require_stream(recipe, split.train)
        stretches = list(read_stretches(data, options.test, reading, split.train, split.test))
        trained = train_self_paced(stretches, split.train, fit, options.false_per_minute)
        typical = sliding_trials(stretches, split.train)
    else:
        trained, typical = fit(split.train), split.train
    for note in trained.notes:
        say(note)
    continuous = read_stretches(data, options.test, reading, split.test, split.train)
    accuracy = store_training(run, trained, split, typical, continuous, job.parent)
    for warning in run.trained.warnings:
        say(warning, "yellow")
    kind = run.trained.measured_on
    say(f"Float accuracy is {percent(accuracy)} on {len(split.test)} {kind}. Wrote {run.path}")


def _require_stream(recipe: Recipe, trials: Trials) -> None:
    if reason := design_front_end(recipe.front_end, trials).host_only_reason:
        raise InputError(
            f"--self-paced needs a front end that runs on the chip, and that of the recipe "
            f"{recipe.name} cannot: {reason}. Use --recipe device."
        )


def _announce(split: Split, job: Job) -> None:
    trials = split.train
    origin = "SIMULATED EEG, as no data was given" if trials.simulated else "Read"
    say(
        f"{origin}: {len(trials)} training and {len(split.test)} test trials of "
        f"{', '.join(trials.classes)}; {len(trials.channels)} channels at {trials.sfreq:g} Hz."
    )
    for note in dict.fromkeys([*trials.notes, *split.test.notes, split.description]):
        say(note)
    how = ", on sliding windows over tasks and idle time" if job.self_paced else ""
    say(f"Training {job.recipe.model} with the recipe {job.recipe.name}{how}.")


@contextmanager
def _epoch_progress(title: str) -> Iterator[Callable[[Epoch], None]]:
    """Yield a callback that opens the bar at the first epoch, when their number is known."""
    with ExitStack() as stack:
        advance: Advance | None = None

        def on_epoch(epoch: Epoch) -> None:
            nonlocal advance
            advance = advance or stack.enter_context(progress(title, epoch.total))
            detail = f"loss {epoch.loss:.3f}"
            if epoch.validation_accuracy is not None:
                detail += f", validation {100 * epoch.validation_accuracy:.1f} %"
            advance(epoch.number, detail, epoch.total)

        yield on_epoch
