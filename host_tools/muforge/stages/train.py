"""From recordings to a trained decoder in a run folder."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge.console import Advance, progress, say
from muforge.manifest import FORMAT, DataFiles, SplitSizes, TrainedManifest
from muforge.options import DEFAULT_MODEL, TrainOptions
from muforge.run_folder import Draft, RunFolder
from muforge.versions import versions
from muforge.windows import MOST_CALIBRATION_WINDOWS, Windows, spread
from muforge_train.fitting import Epoch, Trained, load_trained, train_decoder
from muforge_train.fitting.train import choose_device
from muforge_train.insights import find_insights
from muforge_train.recipes import Recipe, load_recipe
from muforge_train.recordings import read_split
from muforge_train.splits import Split


def train(data: Any, options: TrainOptions) -> Path:
    """Train a decoder, and return its run folder."""
    choose_device(options.device)
    parent = None if options.from_run is None else RunFolder(options.from_run)
    start = None if parent is None else _load_start(parent)
    plan = _choose_recipe(options, start)
    run = RunFolder(Path("runs", plan.model) if options.out is None else options.out)
    run.check_writable()

    window = plan.default_window if parent is None else parent.trained.window_s
    split = read_split(data, options.test, options.for_recipe(window, plan.drop_artefacts))
    _announce(split, plan)
    with _epoch_progress(plan.model) as on_epoch:
        trained = train_decoder(
            split.train,
            plan,
            seed=options.seed,
            start=start,
            device=options.device,
            checkpoint=run.checkpoint,
            on_epoch=on_epoch,
        )
    for note in trained.notes:
        say(note)
    windows = trained.windows(split.test)
    with run.stage("train", _manifest(trained, split, parent)) as draft:
        _store(draft, trained, split, windows)
    accuracy = np.mean(trained.logits(windows).argmax(axis=1) == split.test.labels)
    kind = "simulated test trials" if split.test.simulated else "test trials"
    say(f"Float accuracy is {100 * accuracy:.1f} % on {len(split.test)} {kind}. Wrote {run.path}")
    return run.path


def _load_start(parent: RunFolder) -> Trained:
    parent.require("train")
    return load_trained(parent.path)


def _choose_recipe(options: TrainOptions, start: Trained | None) -> Recipe:
    model, recipe, epochs = options.model, options.recipe, options.epochs
    overrides = {} if epochs is None else {"training.epochs": epochs}
    if start is not None and recipe is None and model in (None, start.recipe.model):
        return start.recipe.changed(overrides)
    name = "device" if recipe is None else str(recipe)
    if model is None and name in ("device", "paper"):
        model = DEFAULT_MODEL if start is None else start.recipe.model
    return load_recipe(model, name, overrides)


def _announce(split: Split, plan: Recipe) -> None:
    trials = split.train
    origin = "SIMULATED EEG, as no data was given" if trials.simulated else "Read"
    say(
        f"{origin}: {len(trials)} training and {len(split.test)} test trials of "
        f"{', '.join(trials.classes)}; {len(trials.channels)} channels at {trials.sfreq:g} Hz."
    )
    for note in dict.fromkeys([*trials.notes, *split.test.notes, split.description]):
        say(note)
    say(f"Training {plan.model} with the recipe {plan.name}.")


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
            advance(epoch.number, detail)

        yield on_epoch


def _store(draft: Draft, trained: Trained, split: Split, windows: NDArray[np.float32]) -> None:
    training, test = split.train, split.test
    trained.save(draft.path)
    (draft.path / "model.onnx").write_bytes(trained.to_onnx())
    calibration = training.take(spread(len(training), MOST_CALIBRATION_WINDOWS))
    Windows(trained.windows(calibration), windows, test.labels).save(draft.path)
    if trained.front_end.causal:
        np.savez(draft.path / "raw_test.npz", signals=test.signals, lead_samples=test.lead_samples)
    draft.write_json("insights.json", find_insights(trained, windows, test.labels))
    draft.write_json("test_files.json", test.files.tolist())


def _manifest(trained: Trained, split: Split, parent: RunFolder | None) -> TrainedManifest:
    training, test = split.train, split.test
    return TrainedManifest(
        format=FORMAT,
        model=trained.recipe.model,
        origin="trained",
        simulated=training.simulated,
        classes=training.classes,
        channels=training.channels,
        sfreq=training.sfreq,
        window_s=(training.start_s, training.start_s + training.window_samples / training.sfreq),
        parameters=trained.parameters,
        recipe=trained.recipe,
        seed=trained.seed,
        split=SplitSizes(split.description, len(training), len(test)),
        data=DataFiles(training.sources, test.sources),
        notes=tuple(dict.fromkeys([*training.notes, *test.notes, *trained.notes])),
        versions=versions(),
        parent=parent.manifest.files["train"]["weights.safetensors"] if parent else None,
    )
