"""`muforge models` and `muforge boards`."""

from typing import Any

from muforge.device.boards import all_boards, load_board
from muforge.fit import estimate_needs
from muforge.options import BoardsOptions, ModelsOptions, PathName
from muforge.run_folder import RunFolder
from muforge_train.recipes import recipe_text


def models(name: str | None, options: ModelsOptions) -> Any:
    if name is not None:
        return recipe_text(name, options.recipe)
    from muforge_train.sizes import describe_decoders

    return describe_decoders()


def boards(run: PathName | None, options: BoardsOptions) -> list[dict[str, Any]]:
    needs = None if run is None else estimate_needs(RunFolder.exported(run).program)
    listed = [load_board(str(options.board))] if options.board else all_boards(sketches=True)
    return [
        {
            "name": each.name,
            "description": each.description,
            "core": "any" if each.sketch else each.core,
            "kernels": each.isa,
            "clock_hz": None if each.emulated else each.clock_hz,
            "ram_bytes": each.ram_bytes,
            "flash_bytes": each.flash_bytes,
            "link": each.link,
            "tested": each.tested,
            "fits": needs.fits(each) if needs else None,
        }
        for each in listed
    ]
