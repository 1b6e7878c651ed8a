"""Draw the manual's pictures from the tutorial's run: `python -m scripts.pictures runs/mine`.

The report's screenshot needs Chromium. `make bench ARGS=--record` draws the chart of speed.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from msgspec import convert

from muforge.reporting.figures import new_figure, to_svg
from muforge.reporting.live import live_section
from muforge.reporting.record import Report
from muforge.run_folder import RunFolder

PICTURES = Path(__file__).parents[1] / "docs" / "pictures"
# Each stage, what it gives, and what else may enter there.
STAGES = (
    ("read", "trials", "your recordings"),
    ("filter, train", "float model", ""),
    ("quantize", "model.tflite", "your float model"),
    ("generate C", "c/", "your int8 .tflite"),
    ("verify", "report.html", "board or emulator"),
)
CHECKS = ((1, 2, "accuracy is compared\nwith float"), (2, 4, "every byte must be LiteRT's"))
OFFLINE = ("background-networking", "component-update", "sync", "quic", "gpu")


def stages() -> str:
    figure = new_figure(8.6, 2.2)
    axes = figure.subplots()
    box = {"boxstyle": "round,pad=0.55", "facecolor": "#1f6fb2", "linewidth": 0}
    arrow = {"arrowstyle": "-|>", "color": "0.35"}
    for x, (stage, product, entering) in enumerate(STAGES):
        axes.text(x, 0, stage, ha="center", va="center", color="white", size=11, bbox=box)
        axes.text(x, -0.55, product, ha="center", va="center", family="monospace")
        if x:
            axes.annotate("", (x - 0.36, 0), (x - 0.64, 0), arrowprops=arrow)
        if entering:
            axes.annotate(entering, (x, 0.28), (x, 0.9), ha="center", arrowprops=arrow)
    for first, last, text in CHECKS:
        axes.plot([first + 0.03, last - 0.03], [-0.9, -0.9], "|-", color="C1")
        axes.text((first + last) / 2, -1.05, text, ha="center", va="top")
    axes.set(xlim=(-0.5, 4.5), ylim=(-1.7, 1.2))
    axes.axis("off")
    return to_svg(figure)


def screenshot(page: Path, picture: Path) -> None:
    browser = shutil.which("chromium") or sys.exit("The screenshot needs `chromium` on the PATH.")
    flags = ["--headless", "--no-first-run", "--hide-scrollbars", "--window-size=1100,544"]
    flags += [f"--disable-{feature}" for feature in OFFLINE]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    with tempfile.TemporaryDirectory() as profile:
        flags += [f"--user-data-dir={profile}", f"--screenshot={picture}"]
        subprocess.run([browser, *flags, page.resolve().as_uri()], capture_output=True, check=True)


def main(folder: Path) -> None:
    stored = json.loads((folder / "report.json").read_text(encoding="utf-8"))
    live = live_section(RunFolder(folder), convert(stored | {"stream": None}, Report))
    assert live, "Name a run that was trained."
    drawn = {"stages": stages(), "stream": live.figures["trace"], "scalp": live.figures["scalp"]}
    for name, svg in drawn.items():
        (PICTURES / f"{name}.svg").write_text(str(svg), encoding="utf-8")
    screenshot(folder / "report.html", PICTURES / "report.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
