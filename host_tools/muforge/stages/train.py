"""From recordings to a trained decoder in a run folder."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from muforge.console import Advance, progress, say
from muforge.errors import refusals
from muforge.run_folder import Draft, RunFolder
from muforge.versions import versions
from muforge.windows import MOST_CALIBRATION_WINDOWS, Windows, spread
from muforge_train.fitting import Epoch, Trained, load_trained, train_decoder
from muforge_train.fitting.train import check_seed, choose_device
from muforge_train.insights import describe_model
from muforge_train.recipes import Recipe, load_recipe
from muforge_train.recordings import read_split
from muforge_train.recordings.options import ReadOptions
from muforge_train.splits import Split

DEFAULT_MODEL = "eegnet"


@refusals()
def train(
    data: Any = (),
    *,
    model: str | None = None,
    out: str | PathLike[str] | None = None,
    test: Any = (),
    recipe: str | PathLike[str] | None = None,
    epochs: int | None = None,
    seed: int = 0,
    from_run: str | PathLike[str] | None = None,
    device: str = "auto",
    **reading: Any,
) -> Path:
    """Train a decoder, and return its run folder: `out`, or else `runs/<model>`.

    `data` and `test` are paths, MNE objects or arrays; with no data, the simulated recording is
    used. `reading` takes the fields of `ReadOptions`, such as `sfreq` and `classes`.
    """
    check_seed(seed)
    choose_device(device)
    parent = None if from_run is None else RunFolder(from_run)
    start = None if parent is None else _load_start(parent)
    plan = _choose_recipe(model, recipe, epochs, start)
    run = RunFolder(Path("runs", plan.model) if out is None else out)
    run.check_writable()

    window = plan.default_window if parent is None else tuple(parent.manifest["window_s"])
    defaults: dict[str, Any] = {"default_window": window, "drop_artefacts": plan.drop_artefacts}
    split = read_split(data, test, ReadOptions(**defaults | reading))
    _announce(split, plan)
    with _epoch_progress(plan.model) as on_epoch:
        trained = train_decoder(
            split.train,
            plan,
            seed=seed,
            start=start,
            device=device,
            checkpoint=run.checkpoint,
            on_epoch=on_epoch,
        )
    for note in trained.notes:
        say(note)
    with run.stage("train", new_model=True) as draft:
        _store(draft, trained, split)
        if parent is not None:
            draft.facts["from"] = parent.manifest["files"]["train"]["weights.safetensors"]
    accuracy = np.mean(trained.predict(split.test).argmax(axis=1) == split.test.labels)
    kind = "simulated test trials" if split.test.simulated else "test trials"
    say(f"Float accuracy is {100 * accuracy:.1f} % on {len(split.test)} {kind}. Wrote {run.path}")
    return run.path


def _load_start(parent: RunFolder) -> Trained:
    parent.require("train")
    return load_trained(parent.path)


def _choose_recipe(
    model: str | None, recipe: str | PathLike[str] | None, epochs: int | None, start: Trained | None
) -> Recipe:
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


def _store(draft: Draft, trained: Trained, split: Split) -> None:
    training, test = split.train, split.test
    trained.save(draft.path)
    (draft.path / "model.onnx").write_bytes(trained.to_onnx())
    calibration = training.take(spread(len(training), MOST_CALIBRATION_WINDOWS))
    Windows(trained.windows(calibration), trained.windows(test), test.labels).save(draft.path)
    if trained.front_end.causal:
        np.savez(draft.path / "raw_test.npz", signals=test.signals, lead_samples=test.lead_samples)
    draft.write_json("insights.json", describe_model(trained, test))
    draft.write_json("test_files.json", test.files.tolist())
    draft.facts |= {
        "model": trained.recipe.model,
        "origin": "trained",
        "simulated": training.simulated,
        "classes": list(training.classes),
        "channels": list(training.channels),
        "sfreq": training.sfreq,
        "window_s": [training.start_s, training.start_s + training.window_samples / training.sfreq],
        "parameters": trained.parameters,
        "recipe": {"name": trained.recipe.name, **trained.recipe.to_dict()},
        "seed": trained.seed,
        "split": {"description": split.description, "train": len(training), "test": len(test)},
        "data": {
            "train": [asdict(source) for source in training.sources],
            "test": [asdict(source) for source in test.sources],
        },
        "notes": list(dict.fromkeys([*training.notes, *test.notes, *trained.notes])),
        "versions": versions(),
    }
