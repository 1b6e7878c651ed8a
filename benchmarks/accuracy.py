"""Float accuracy of the device recipes: within each 2b subject, and across eegmmidb's subjects.

    python -m benchmarks.accuracy [MODEL...]

Exits with 1 if a neural decoder's mean on 2b, or the best one's, is below its target.
"""

import json
import sys

import numpy as np

from benchmarks.runs import OUT, SUBJECTS_2B, trained_run
from muforge_train.decoders import decoder_class
from muforge_train.fitting import load_trained
from muforge_train.recipes import MODELS

EACH_TARGET, BEST_TARGET = 68, 75


def percent_right(model: str, subject: str) -> float:
    """Return the accuracy on the test trials that the run was not trained on."""
    run = trained_run(model, subject)
    with np.load(run / "windows.npz") as windows:
        logits = load_trained(run).logits(windows["test"])
        return 100 * float((logits.argmax(axis=1) == windows["labels"]).mean())


def main(models: list[str]) -> int:
    columns = [*SUBJECTS_2B, "mean", "eegmmidb"]
    print(f"| decoder | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    rows = {}
    for model in models or MODELS:
        within = [percent_right(model, subject) for subject in SUBJECTS_2B]
        row = [*within, float(np.mean(within)), percent_right(model, "eegmmidb")]
        rows[model] = dict(zip(columns, row, strict=True))
        print(f"| `{model}` | {' | '.join(f'{value:.1f}' for value in row)} |", flush=True)
    (OUT / "accuracy.json").write_text(json.dumps(rows, indent=2))
    neural = {model: row["mean"] for model, row in rows.items() if decoder_class(model).phases}
    short = [f"{model} is below {EACH_TARGET} %" for model in neural if neural[model] < EACH_TARGET]
    if not models and max(neural.values()) < BEST_TARGET:
        short.append(f"the best is below {BEST_TARGET} %")
    for line in short:
        print(f"Short of the target: {line}.")
    return int(bool(short))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
