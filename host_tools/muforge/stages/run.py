"""All the stages in one go."""

from typing import Any

from muforge.device import load_board
from muforge.early_fit import check_fit_untrained
from muforge.errors import InputError
from muforge.options import DEFAULT_BOARD, Deciding, OwnModel, RunOptions
from muforge.run_folder import RunFolder
from muforge.stages.export import export_model
from muforge.stages.job import plan_training
from muforge.stages.train import train_into
from muforge.stages.verify import verify
from muforge.target import reachable
from muforge.windows import read_windows, spread
from muforge_train.frontend.design import design_front_end
from muforge_train.recipes import Recipe
from muforge_train.trials import Trials


def run(data: Any, options: RunOptions) -> dict[str, Any]:
    """What a later stage would refuse is refused before training, where that can be told."""
    board = load_board(str(options.board or DEFAULT_BOARD))
    if board.sketch and options.flash and not options.fqbn:
        raise InputError(
            "The sketch must be uploaded between export and verify. Give --fqbn to have "
            "arduino-cli do that; or use `muforge train` and `muforge export`, upload it "
            "yourself, and then `muforge verify`."
        )
    reachable(board, options, options.flash)
    job = plan_training(options)

    def check(recipe: Recipe, trials: Trials) -> None:
        front_end = design_front_end(recipe.front_end, trials.take(spread(len(trials), 32)))
        if options.calibrate is not None:
            read_windows(options.calibrate, (1, *front_end.input_shape), "--calibrate")
        if (flags := options.given(Deciding)) and not front_end.causal:
            raise InputError(
                f"{', '.join(flags)} would need streaming, but the front end stays on the host, as "
                f"{front_end.host_only_reason}. Leave that out, or use --recipe device."
            )
        check_fit_untrained(recipe, front_end, len(trials.classes), board, options)

    with RunFolder.writing(job.out) as folder, folder.restored_on_refusal():
        train_into(folder, data, job, check)
        export_model(folder.path, None, options, OwnModel())
        return verify(folder.path, options)
