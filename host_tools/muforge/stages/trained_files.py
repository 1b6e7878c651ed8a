"""What the training stage leaves in a run folder."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from muforge.ancestry import FINGERPRINT_FILE, ancestors_files, trained_on
from muforge.console import say
from muforge.manifest import FORMAT, DataFiles, SplitSizes, TrainedManifest
from muforge.options import AUTO
from muforge.reporting.statistics import chance_level
from muforge.run_folder import RunFolder
from muforge.versions import versions
from muforge.windows import MOST_CALIBRATION_WINDOWS, Windows, spread
from muforge_train.continuous import STRETCHES_FILE, Stretch, save_stretches, session_names
from muforge_train.fitting import Trained
from muforge_train.insights import find_insights, score_adaptation
from muforge_train.overlaps import fingerprint
from muforge_train.records import ChannelChoice, Search
from muforge_train.reliance import artefact_warnings, find_reliance
from muforge_train.splits import Split
from muforge_train.trials import Trials

_MOST_CONTINUOUS_BYTES = 256 * 2**20
_NEAR_CHANCE = 0.1


@dataclass
class Choices:
    """What was chosen for the user, and how."""

    channels: ChannelChoice | None = None
    search: Search | None = None


def store_training(
    run: RunFolder,
    trained: Trained,
    split: Split,
    typical: Trials,
    continuous: Iterable[Stretch],
    parent: RunFolder | None,
    choices: Choices,
) -> float:
    """Write the stage, and return the test accuracy. Some `typical` trials will calibrate."""
    test = split.test
    windows, reliance = trained.windows(test), find_reliance(trained, test)
    insights = replace(
        find_insights(trained, windows, test.labels),
        reliance=reliance,
        adaptation=score_adaptation(trained, test, windows),
        search=choices.search,
        channel_choice=choices.channels,
    )
    accuracy = float(np.mean(trained.logits(windows).argmax(axis=1) == test.labels))
    warnings = [*split.warnings, *(artefact_warnings(reliance) if reliance else ())]
    if not choices.search and accuracy < chance_level(test.labels) + _NEAR_CHANCE:
        warnings.append(
            f"{trained.recipe.model} is near chance on this data, and decoders differ much from "
            f"person to person. Try --model {AUTO}."
        )
    seen = fingerprint(split.train, inherited=trained_on(parent) if parent else None)
    with run.stage("train", _manifest(trained, split, parent, warnings)) as draft:
        trained.save(draft.path)
        (draft.path / "model.onnx").write_bytes(trained.to_onnx())
        calibration = typical.take(spread(len(typical), MOST_CALIBRATION_WINDOWS))
        Windows(trained.windows(calibration), windows, test.labels).save(draft.path)
        if trained.front_end.causal:
            np.savez(
                draft.path / "raw_test.npz",
                signals=test.signals,
                lead_samples=test.lead_samples,
                sessions=session_names(test),
            )
            save_stretches(draft.path / STRETCHES_FILE, _within_limit(continuous, test.sfreq))
        np.save(draft.path / FINGERPRINT_FILE, seen)
        draft.write_json("insights.json", insights)
        draft.write_json("test_files.json", test.files.tolist())
    return accuracy


def _within_limit(stretches: Iterable[Stretch], sfreq: float) -> list[Stretch]:
    kept: list[Stretch] = []
    room = _MOST_CONTINUOUS_BYTES
    for each in stretches:
        samples = room // each.signal[:, 0].nbytes
        if samples < each.signal.shape[1]:
            say("The stream will be scored on the first 256 MiB of the test recordings only.")
            return [*kept, each.between(0, samples / sfreq, sfreq)]
        kept.append(each)
        room -= each.signal.nbytes
    return kept


def _manifest(
    trained: Trained, split: Split, parent: RunFolder | None, warnings: list[str]
) -> TrainedManifest:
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
        ancestors_files=ancestors_files(parent) if parent else (),
        warnings=tuple(warnings),
        commands=trained.calibration,
        versions=versions(),
        parent=parent.manifest.files["train"]["weights.safetensors"] if parent else None,
    )
