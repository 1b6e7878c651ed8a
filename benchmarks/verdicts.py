"""Whether "passed" can be trusted, on random small models: `python -m benchmarks.verdicts`.

Every model is exported, and judged by the function that `verify` uses. LiteRT stands in for the
device, except that each tenth model also goes through `verify` on the emulated Cortex-M4, which
must give the same verdict. The loss is then measured apart from muforge, against the PyTorch
module. Exits with 1 on any false pass.
"""

import io
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import muforge
from benchmarks.results import Column, Row, Table, new_parser
from benchmarks.small_models import Case, make_case
from muforge.reporting.outputs import Outputs
from muforge.reporting.verdict import clear_losses
from muforge.run_folder import RunFolder

MOST_POINTS = 3
ON_DEVICE_EVERY = 10
TABLE = Table(
    "verdicts",
    "`--activations`",
    [
        Column("passed, %", may_fall=3),
        Column("passed within 1 point, %", may_fall=3),
        Column("worst pass, points"),
        Column("false passes", "d"),
    ],
)


class Outcome(NamedTuple):
    """`points` are of accuracy, or of the worst output's R². `beyond` is their least, at 95 %."""

    passed: bool
    points: float
    beyond: float


def loss_in_points(case: Case, found: Any) -> tuple[float, float]:
    """Return the loss against the module, and the low end of its paired 95 % interval."""
    with torch.no_grad():
        exact = case.module(torch.from_numpy(case.test)).double().numpy()
    if "regression" in case.traits:
        # R² is taken within each output's range, so that a glitch's wild value cannot swamp it.
        low, high = case.labels.min(axis=0), case.labels.max(axis=0)
        after, before = ((np.clip(y, low, high) - case.labels) ** 2 for y in (found, exact))
        losses = (after - before) / case.labels.var(axis=0)
    else:
        before, after = (1.0 * (y.argmax(axis=1) == case.labels) for y in (exact, found))
        losses = (before - after)[:, None]
    mean, reach = losses.mean(axis=0), 1.96 * losses.std(axis=0, ddof=1) / np.sqrt(len(losses))
    return 100 * float(mean.max()), 100 * float((mean - reach).max())


def passes_on_device(run: Path) -> bool:
    try:
        muforge.verify(run, trials=50)
    except muforge.VerificationError:
        return False
    return True


def outcome(case: Case, activations: str, on_device: bool) -> Outcome:
    data = {"calibrate": case.calibration, "test": case.test, "labels": case.labels}
    quiet = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(quiet), redirect_stderr(quiet):
        run = RunFolder(muforge.export(case.module, out=folder, activations=activations, **data))
        outputs = Outputs.load(run)
        passed = not clear_losses(outputs, run.manifest.classes)
        if on_device and passes_on_device(run.path) != passed:
            raise SystemExit(f"The device's verdict is not LiteRT's:\n{quiet.getvalue()}")
    return Outcome(passed, *loss_in_points(case, outputs.by_model["quantized"]))


def summary(activations: str, outcomes: list[Outcome]) -> Row:
    passes = [each for each in outcomes if each.passed]
    close = sum(each.points <= 1 + 1e-9 for each in passes)
    worst = max((each.points for each in passes), default=0)
    false = sum(each.beyond > MOST_POINTS for each in passes)
    if false:
        raise SystemExit(f"{false} models passed falsely with --activations {activations}.")
    shares = (100 * count / len(outcomes) for count in (len(passes), close))
    return f"`{activations}`", [*shares, worst, false]


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--activations", nargs="+", default=["auto", "int8"])
    arguments = parser.parse_args()
    found: dict[str, list[Outcome]] = {name: [] for name in arguments.activations}
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.models):
        case = make_case(seed)
        for name, outcomes in found.items():
            outcomes.append(last := outcome(case, name, seed % ON_DEVICE_EVERY == 0))
            if not last.passed or last.points > 1:
                verdict = "passed" if last.passed else "failed"
                print(
                    f"{seed} {name} {verdict}, {last.points:.1f} points: {case.traits}", flush=True
                )

    return TABLE.report((summary(*each) for each in found.items()), arguments.record)


if __name__ == "__main__":
    sys.exit(main())
