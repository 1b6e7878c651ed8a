"""`--model auto`: race the decoders on training data, with their cost measured on the emulator."""

import hashlib
import shutil
import tempfile
import time
from functools import partial
from pathlib import Path

import onnx

from muforge.checkup import require_tools
from muforge.console import messages, say
from muforge.device import Board, load_board
from muforge.errors import InputError
from muforge.fit import Needs, estimate_needs
from muforge.formats import count, percent, size
from muforge.options import DEFAULT_BOARD, TrainOptions
from muforge.run_folder import RunFolder
from muforge.streaming.episodes import Episode
from muforge.streaming.feed import Feed
from muforge.streaming.verify import run_episodes
from muforge.windows import spread
from muforge_export.codegen import generate_c
from muforge_export.errors import ModelError
from muforge_export.quantize import quantize_onnx
from muforge_export.stream import add_stream
from muforge_train.errors import DataError
from muforge_train.fitting import Trained
from muforge_train.fitting.train import choose_device
from muforge_train.recipes import Recipe
from muforge_train.records import Search
from muforge_train.selection.candidates import Field
from muforge_train.selection.folds import Folds
from muforge_train.selection.race import Race
from muforge_train.studies.parallel import open_workers
from muforge_train.trials import Trials, sha256_of

_FOLDER = ".search"
_SEARCH_SHARE = 0.8  # of the time budget; the rest is for training the winner
_CALIBRATION_WINDOWS = 32


def choose_decoder(
    run: RunFolder, folds: Folds, trials: Trials, field: Field, options: TrainOptions
) -> tuple[Recipe, Search]:
    """Return the recipe of the best decoder that fits the board, and how each candidate did."""
    deadline = time.time() + _SEARCH_SHARE * 60 * options.time_budget
    board = load_board(str(options.board or DEFAULT_BOARD))
    require_tools(emulator=True)
    data = (sha256_of(trials.signals), trials.labels.tolist(), trials.files.tolist())
    settings = (trials.sfreq, board, type(folds).__name__, options.false_per_minute)
    say(f"Choosing a decoder, with training {folds.description} held out in turn.")
    # A process for each core would overfill a GPU.
    with open_workers(None if choose_device(options.device).type == "cpu" else 1) as workers:
        race = Race(
            folds=folds,
            measure=partial(_measure, board),
            workers=workers,
            folder=run.path / _FOLDER,
            fingerprint=hashlib.sha256(repr((data, settings)).encode()).hexdigest(),
            seed=options.seed,
            device=options.device,
            deadline=deadline,
            tell=say,
        )
        winner, search = race.run(field)
    chosen = next(each for each in search.candidates if each.status == "chosen")
    say(
        f"Of {len(search.candidates)} candidates, chose {chosen.name}: {percent(chosen.accuracy)} "
        f"held out, for about {count(chosen.cycles_per_second)} cycles a second and "
        f"{size(chosen.ram_bytes)} of RAM."
    )
    if search.timed_out:
        say("Time ran out. With a longer --time-budget, the search goes on from here.", "yellow")
    return winner.recipe, search


def forget_search(run: RunFolder) -> None:
    shutil.rmtree(run.path / _FOLDER, ignore_errors=True)


def _measure(board: Board, trained: Trained, trials: Trials) -> tuple[int, int]:
    """Return a decoder's cycles for a second of signal on a Cortex-M4, and its RAM."""
    some = trials.take(spread(len(trials), _CALIBRATION_WINDOWS))
    emulator = load_board(DEFAULT_BOARD)
    try:
        quantized = quantize_onnx(
            onnx.load_from_string(trained.to_onnx()),
            trained.windows(some),
            task="classification",
            frugal=True,
        )
        program = generate_c(quantized.graph, emulator.isa)
        needs = estimate_needs(program.summary())
        program = add_stream(
            program, quantized.graph, trained.front_end, trained.classes, emulator.isa
        )
        assert program.schedule is not None
        with tempfile.TemporaryDirectory(prefix="muforge-") as folder, messages.capture():
            program.write(Path(folder))
            feed = Feed(
                Path(folder), "model", trained.front_end, quantized.tflite, program.schedule
            )
            _, cost, _ = run_episodes(feed, [Episode(feed, some.signals[0])], emulator)
    except (ModelError, InputError) as error:
        raise DataError(str(error)) from None
    if not needs.fits(board) or not Needs(cost.ram_bytes, cost.flash_bytes or 0).fits(board):
        raise DataError(f"it does not fit {board.name}")
    cycles = cost.estimated_cycles_per_second or cost.instructions_per_second or 0
    if not board.emulated and board.clock_hz and cycles > board.clock_hz:
        raise DataError(f"it is too slow for {board.name}")
    return cycles, cost.ram_bytes
