"""Race candidates over the folds, dropping the poor ones early, and name the winner."""

import hashlib
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.fitting import Trained, train_decoder
from muforge_train.recipes import Recipe
from muforge_train.records import CandidateScore, Epoch, Search
from muforge_train.selection.candidates import Candidate, Field
from muforge_train.selection.folds import Folds, Outcome, Verdict
from muforge_train.studies.parallel import Workers
from muforge_train.trials import Trials

# From a decoder and some of its trials to its cycles a second and RAM. DataError if it cannot fit.
Measure = Callable[[Trained, Trials], tuple[int, int]]

_FEWEST_TO_DROP_BY, _FEWEST_TO_HALVE_BY = 40, 100  # held-out trials
_CLEARLY = 1.5  # standard errors
_FEWEST_KEPT, _VARIED = 4, 3
_MOST_FOR_CHEAPNESS = 0.01  # of score that is given up for a cheaper decoder
_TRIALS_SHOWN = 10_000  # over all epochs of a heat
_OUT_OF_TIME = "out of time"


@dataclass(eq=False)
class _Entry:
    candidate: Candidate
    outcomes: list[Outcome] = field(default_factory=list)
    verdicts: list[Verdict] = field(default_factory=list)  # after each fold
    out: str = ""  # why it left the race


@dataclass(frozen=True)
class _Heat:
    """One candidate on one fold: all that a worker needs."""

    folds: Folds
    fold: int
    recipe: Recipe
    seed: int
    device: str
    deadline: float
    measure: Measure | None


@dataclass
class Race:
    """Finished heats are kept in `folder`, so that the same race goes on where it stopped."""

    folds: Folds
    measure: Measure
    workers: Workers
    folder: Path
    fingerprint: str  # of all else that an outcome depends on
    seed: int
    device: str
    deadline: float  # as `time.time` gives it
    tell: Callable[[str], None]
    entries: list[_Entry] = field(default_factory=list)
    costs: dict[str, tuple[int, int]] = field(default_factory=dict)  # by shape

    def run(self, candidates: Field) -> tuple[Candidate, Search]:
        """Race the decoders, and then the variations of the best few."""
        self._race(candidates.first())
        leaders = sorted(self._running(), key=lambda entry: -self._scores(entry).mean())
        self._race(each for e in leaders[:_VARIED] for each in candidates.variations(e.candidate))
        winner = self._winner()
        scores = [self._record(entry, winner) for entry in self.entries]
        timed_out = any(entry.out == _OUT_OF_TIME for entry in self.entries)
        return winner.candidate, Search(self.folds.description, self.folds.count, timed_out, scores)

    def _race(self, candidates: Iterable[Candidate]) -> None:
        entries = [_Entry(candidate) for candidate in candidates]
        self.entries += entries
        for fold in range(self.folds.count):
            if running := [entry for entry in entries if not entry.out]:
                names = "; ".join(entry.candidate.name for entry in running)
                self.tell(f"Fold {fold + 1} of {self.folds.count}: {names}.")
                self._run_heats(running, fold)
                self._drop_the_poor(entries, fold)

    def _run_heats(self, entries: list[_Entry], fold: int) -> None:
        by_name, shapes, heats = {e.candidate.name: e for e in entries}, set(self.costs), {}
        for name, entry in by_name.items():
            measure = None if entry.candidate.shape in shapes else self.measure
            shapes.add(entry.candidate.shape)
            if (path := self._path(entry, fold)).is_file():
                with np.load(path, allow_pickle=False) as stored:
                    self._take(entry, dict(stored))
                continue
            # One candidate always finishes, however short the time.
            deadline = math.inf if entry is self.entries[0] else self.deadline
            settings = (entry.candidate.recipe, self.seed, self.device, deadline, measure)
            heats[name] = partial(_Heat, self.folds, fold, *settings)
        for name, result in self.workers(_run_heat, heats):
            if isinstance(result, dict):
                _store(self._path(by_name[name], fold), result)
                self._take(by_name[name], result)
            else:
                by_name[name].out = result or "its worker died"
        for entry in entries:
            if not entry.out and entry.candidate.shape not in self.costs:
                entry.out = next(
                    e.out for e in entries if e.out and e.candidate.shape == entry.candidate.shape
                )

    def _take(self, entry: _Entry, outcome: Outcome) -> None:
        if "cost" in outcome:
            cycles, ram_bytes = outcome.pop("cost").tolist()
            self.costs[entry.candidate.shape] = cycles, ram_bytes
        entry.outcomes.append(outcome)
        entry.verdicts.append(self.folds.verdict(entry.outcomes))

    def _path(self, entry: _Entry, fold: int) -> Path:
        heat = f"{self.fingerprint} {self.seed} {fold} {entry.candidate.recipe.to_toml()}"
        return self.folder / f"{hashlib.sha256(heat.encode()).hexdigest()[:24]}.npz"

    def _drop_the_poor(self, entries: list[_Entry], fold: int) -> None:
        """Drop those clearly behind the leader, and with enough trials also the worse half."""
        scores = {entry: self._scores(entry, fold) for entry in self._running()}
        ranked = sorted(scores, key=lambda entry: -scores[entry].mean())
        trials = len(scores[ranked[0]]) if ranked else 0
        if fold == self.folds.count - 1 or trials < _FEWEST_TO_DROP_BY:
            return
        own = [entry for entry in ranked if entry in entries]
        most = max(_FEWEST_KEPT, -(-len(own) // 2)) if trials >= _FEWEST_TO_HALVE_BY else len(own)
        for place, entry in enumerate(own):
            gap, error = _behind(scores[entry], scores[ranked[0]])
            if gap > _CLEARLY * error or place >= most:
                entry.out = "dropped early"

    def _running(self) -> list[_Entry]:
        return [entry for entry in self.entries if not entry.out]

    def _scores(self, entry: _Entry, fold: int = -1) -> NDArray[np.float64]:
        return entry.verdicts[fold].scores

    def _winner(self) -> _Entry:
        """Of those that the data cannot tell from the best, take the cheapest.

        If time ran out before the first race ended, all are compared on the folds that they share.
        """
        finalists = self._running()
        stopped = [e for e in self.entries if e.out == _OUT_OF_TIME and e.verdicts]
        if len(finalists) < 2:
            finalists += [entry for entry in stopped if entry.candidate.shape in self.costs]
        if not finalists:
            first = self.entries[0]
            raise DataError(f"No candidate is left. {first.candidate.name}: {first.out}")
        fold = min(len(entry.verdicts) for entry in finalists) - 1
        best = max((self._scores(entry, fold) for entry in finalists), key=np.mean)
        gaps = {entry: _behind(self._scores(entry, fold), best) for entry in finalists}
        level = [e for e, (gap, error) in gaps.items() if gap <= min(error, _MOST_FOR_CHEAPNESS)]
        return min(level, key=lambda entry: (self.costs[entry.candidate.shape], gaps[entry]))

    def _record(self, entry: _Entry, winner: _Entry) -> CandidateScore:
        verdict = entry.verdicts[-1] if entry.verdicts else None
        cycles, ram_bytes = self.costs.get(entry.candidate.shape, (None, None))
        return CandidateScore(
            name=entry.candidate.name,
            model=entry.candidate.recipe.model,
            status="chosen" if entry is winner else entry.out or "finished",
            folds=len(entry.verdicts),
            accuracy=verdict.accuracy if verdict else None,
            score=float(verdict.scores.mean()) if verdict else None,
            reads_slow_signal=bool(verdict and verdict.distrusted),
            cycles_per_second=cycles,
            ram_bytes=ram_bytes,
        )


def _behind(scores: NDArray[np.float64], best: NDArray[np.float64]) -> tuple[float, float]:
    """Return the mean of the paired differences, and its standard error."""
    differences = np.subtract(best, scores)
    return float(differences.mean()), float(differences.std() / math.sqrt(len(differences)))


def _run_heat(heat: _Heat) -> Outcome | str:
    """Return the outcome, or why there is none."""

    def watch_the_clock(_: Epoch | None = None) -> None:
        if time.time() > heat.deadline:
            raise DataError(_OUT_OF_TIME)

    try:
        watch_the_clock()
        trials = heat.folds.training(heat.fold, heat.recipe)
        trained = train_decoder(
            trials,
            _hastened(heat.recipe, trials),
            seed=heat.seed,
            device=heat.device,
            on_epoch=watch_the_clock,
        )
        cost = {"cost": np.array(heat.measure(trained, trials))} if heat.measure else {}
        return heat.folds.outcome(heat.fold, trained) | cost
    except DataError as error:
        return str(error)


def _hastened(recipe: Recipe, trials: Trials) -> Recipe:
    """With many trials, a candidate shows its worth in as few as a third of its epochs."""
    epochs = recipe.training.epochs
    enough = max(_TRIALS_SHOWN // len(trials), math.ceil(epochs / 3))
    return recipe.changed({"training.epochs": min(epochs, enough)})


def _store(path: Path, outcome: Outcome) -> None:
    path.parent.mkdir(exist_ok=True)
    with path.with_suffix(".part").open("wb") as file:
        np.savez(file, allow_pickle=False, **outcome)
    path.with_suffix(".part").replace(path)
