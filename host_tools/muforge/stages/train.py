"""From recordings to a trained decoder in a run folder."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from muforge.ancestry import refuse_seen
from muforge.console import Advance, progress, say
from muforge.errors import InputError
from muforge.formats import percent
from muforge.options import TrainOptions
from muforge.run_folder import RunFolder
from muforge.stages.choosing import choose_decoder, forget_search
from muforge.stages.job import Job, as_asked, plan_training
from muforge.stages.trained_files import Choices, store_training
from muforge_train.continuous import Stretch, session_names
from muforge_train.fitting import Epoch, Trained, train_decoder
from muforge_train.fitting.rare_classes import train_evenly
from muforge_train.fitting.self_paced import sliding_trials, train_self_paced
from muforge_train.frontend.design import design_front_end
from muforge_train.recipes import Recipe
from muforge_train.recordings import read_split
from muforge_train.records import ChannelChoice, Search
from muforge_train.selection.candidates import Field
from muforge_train.selection.channels import choose_channels, with_channels
from muforge_train.selection.folds import StreamFolds, narrowed, trial_folds
from muforge_train.splits import Split
from muforge_train.stretches import read_stretches
from muforge_train.trials import Trials

Check = Callable[[Recipe, Trials], None]  # may refuse a training before it starts


def train(data: Any, options: TrainOptions) -> Path:
    """Train a decoder, and return its run folder."""
    job = plan_training(options)
    with RunFolder.writing(job.out) as run:
        train_into(run, data, job)
    return run.path


def train_into(run: RunFolder, data: Any, job: Job, check: Check | None = None) -> None:
    """Read the data, choose what is left open, train and store."""
    options = job.options
    split = read_split(data, options.test, job.reading)
    if job.parent:
        refuse_seen(job.parent, split.test)
    _announce(split)

    def stretches_of(own: Trials, other: Trials) -> Iterator[Stretch]:
        return read_stretches(data, options.test, job.reading, own, other)

    def learned_from(split: Split) -> list[Stretch]:
        """Return the continuous signal that a self-paced decoder trains on, or else none."""
        if not job.self_paced:
            return []
        return _require_stretches(list(stretches_of(split.train, split.test)), job, split.train)

    stretches, choices = learned_from(split), Choices()
    if options.max_channels and options.max_channels < len(split.train.channels):
        split, choices.channels = _keep_channels(split, stretches, options.max_channels)
        stretches = learned_from(split)
    if job.is_auto:
        split, job, choices.search = _search(run, split, stretches, job)
    if check:
        check(job.recipe, split.train)
    trained = _fit(run, split.train, stretches, job)
    typical = sliding_trials(stretches, split.train) if stretches else split.train
    continuous = stretches_of(split.test, split.train)
    accuracy = store_training(run, trained, split, typical, continuous, job.parent, choices)
    if not (choices.search and choices.search.timed_out):
        forget_search(run)
    for warning in run.trained.warnings:
        say(warning, "yellow")
    kind = run.trained.measured_on
    say(f"Float accuracy is {percent(accuracy)} on {len(split.test)} {kind}. Wrote {run.path}")


def _keep_channels(
    split: Split, stretches: list[Stretch], count: int
) -> tuple[Split, ChannelChoice]:
    choice = choose_channels(
        sliding_trials(stretches, split.train) if stretches else split.train, count
    )
    say(f"Kept {count} of {len(choice.ranking)} channels: {', '.join(choice.kept)}.")
    rows = [split.train.channels.index(name) for name in choice.kept]
    return _each_side(split, lambda trials: with_channels(trials, rows)), choice


def _search(
    run: RunFolder, split: Split, stretches: list[Stretch], job: Job
) -> tuple[Split, Job, Search]:
    """Return the job with the best decoder's recipe, and the trials cut to its window."""
    options, trials = job.options, split.train
    is_window_fixed = job.self_paced or options.window is not None

    def prepare(recipe: Recipe) -> Recipe:
        recipe = as_asked(options, job.self_paced, recipe)
        return (
            recipe.changed({"default_window": list(options.window)}) if options.window else recipe
        )

    field = Field(prepare, not is_window_fixed, try_adapting=len(set(session_names(trials))) > 1)
    folds = (
        StreamFolds(stretches, trials, options.false_per_minute)
        if stretches
        else trial_folds(trials)
    )
    recipe, search = choose_decoder(run, folds, trials, field, options)
    if not is_window_fixed:
        split = _each_side(split, lambda side: narrowed(side, recipe.default_window))
    return split, replace(job, recipe=recipe), search


def _each_side(split: Split, change: Callable[[Trials], Trials]) -> Split:
    return replace(split, train=change(split.train), test=change(split.test))


def _fit(run: RunFolder, cued: Trials, stretches: list[Stretch], job: Job) -> Trained:
    def fit(trials: Trials, title: str) -> Trained:
        with _epoch_progress(title or job.recipe.model) as on_epoch:
            return train_decoder(
                trials,
                job.recipe,
                seed=job.options.seed,
                start=job.start,
                device=job.options.device,
                checkpoint=None if title else run.checkpoint,
                on_epoch=on_epoch,
            )

    how = ", on sliding windows over tasks and idle time" if stretches else ""
    say(f"Training {job.recipe.model} with the recipe {job.recipe.name}{how}.")
    trained = (
        train_self_paced(stretches, cued, fit, job.options.false_per_minute)
        if stretches
        else train_evenly(cued, fit)
    )
    for note in trained.notes:
        say(note)
    return trained


def _require_stretches(stretches: list[Stretch], job: Job, trials: Trials) -> list[Stretch]:
    if not stretches:
        raise InputError(
            "--self-paced learns from the time between tasks too, and these trials are already "
            "cut. Give the continuous recordings, or leave it out."
        )
    if reason := design_front_end(job.recipe.front_end, trials).host_only_reason:
        raise InputError(
            f"--self-paced needs a front end that runs on the chip, and that of the recipe "
            f"{job.recipe.name} cannot: {reason}. Use --recipe device."
        )
    return stretches


def _announce(split: Split) -> None:
    trials = split.train
    origin = "SIMULATED EEG" if trials.simulated else "Read"
    say(
        f"{origin}: {len(trials)} training and {len(split.test)} test trials of "
        f"{', '.join(trials.classes)}; {len(trials.channels)} channels at {trials.sfreq:g} Hz."
    )
    for note in dict.fromkeys([*trials.notes, *split.test.notes, split.description]):
        say(note)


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
