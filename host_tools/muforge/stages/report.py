"""Write and print the report of a run, from what its stages stored."""

from typing import Any

from muforge.console import console
from muforge.options import PathName
from muforge.records import to_json
from muforge.reporting.outputs import Outputs
from muforge.reporting.record import Report
from muforge.reporting.run_page import render_run_page
from muforge.reporting.summary import summarise
from muforge.reporting.terminal import print_summary
from muforge.run_folder import RunFolder


def report(run: PathName) -> Any:
    with RunFolder.updating(run):
        return to_json(write_report(RunFolder.exported(run, "train", "verify")))


def write_report(run: RunFolder) -> Report:
    """Write `report.json` and `report.html`, and print the short table."""
    outputs = Outputs.load(run)
    if run.has("verify"):
        outputs = outputs.with_stored_device(run)
    summary = summarise(run, outputs)
    with run.stage("report") as draft:
        draft.write_json("report.json", summary)
        page = render_run_page(run, summary, outputs)
        (draft.path / "report.html").write_text(page, encoding="utf-8", errors="replace")
    print_summary(summary)
    console.print(f"Report: {run.path / 'report.html'}", soft_wrap=True)
    return summary
