"""All the stages in one go."""

from typing import Any

from muforge.checkup import require_tools
from muforge.device import check_connection, load_board
from muforge.options import DEFAULT_BOARD, OwnModel, RunOptions
from muforge.stages.export import export_model
from muforge.stages.train import train
from muforge.stages.verify import verify


def run(data: Any, options: RunOptions) -> dict[str, Any]:
    board = load_board(str(options.board or DEFAULT_BOARD))
    require_tools(emulator=board.emulated)
    check_connection(board, options.port, options.probe, options.flash)
    folder = train(data, options)
    export_model(folder, None, options, OwnModel())
    return verify(folder, options)
