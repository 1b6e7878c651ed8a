"""Write and print the report of a run, from what its stages stored."""

from os import PathLike
from typing import Any

from muforge.console import console
from muforge.errors import refusals
from muforge.reporting.outputs import Outputs
from muforge.reporting.run_page import render_run_page
from muforge.reporting.summary import summarise
from muforge.reporting.terminal import print_summary
from muforge.run_folder import STAGES, RunFolder


@refusals()
def report(run: str | PathLike[str]) -> dict[str, Any]:
    """Write `report.json` and `report.html`, print the short table, and return the JSON's content.

    Before `verify`, the device's figures are None.
    """
    folder = RunFolder(run)
    for stage in STAGES[:-1]:
        if stage == "export" or folder.has(stage):
            folder.require(stage)
    outputs = Outputs.load(folder)
    if folder.has("verify"):
        outputs = outputs.with_stored_device(folder)
    summary = summarise(folder, outputs)
    with folder.stage("report") as draft:
        draft.write_json("report.json", summary)
        page = render_run_page(folder, summary, outputs)
        (draft.path / "report.html").write_text(page, encoding="utf-8", errors="replace")
    print_summary(summary)
    console.print(f"Report: {folder.path / 'report.html'}", soft_wrap=True)
    return summary
