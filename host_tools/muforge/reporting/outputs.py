"""What each form of a model gave on the test windows."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from muforge.run_folder import RunFolder
from muforge.windows import FILE


@dataclass(frozen=True)
class Outputs:
    """Real outputs, (trials, values), of the same trials from up to four models.

    These are "float", "quantized" (the .tflite in LiteRT), "plain" (min-max int8) and "device".
    """

    by_model: dict[str, NDArray[np.float32]]
    labels: NDArray[np.int64] | None
    trials: NDArray[np.int64]  # indices among the test windows

    @classmethod
    def load(cls, run: RunFolder) -> Self:
        """Read the host's outputs, for every test window."""
        with np.load(run.path / "outputs.npz") as outputs, np.load(run.path / FILE) as windows:
            return cls(dict(outputs), windows.get("labels"), np.arange(len(outputs["quantized"])))

    def __len__(self) -> int:
        return len(self.trials)

    def with_device(self, trials: NDArray[np.int64], outputs: NDArray[np.float32]) -> Self:
        """Add the device's outputs, and keep only the trials that it ran."""
        if not len(trials):
            return self
        by_model = {name: values[trials] for name, values in self.by_model.items()}
        labels = None if self.labels is None else self.labels[trials]
        return replace(self, by_model=by_model | {"device": outputs}, labels=labels, trials=trials)

    def with_stored_device(self, run: RunFolder) -> Self:
        with np.load(run.path / "device.npz") as stored:
            return self.with_device(stored["trials"], stored["outputs"])

    @property
    def deployed(self) -> str:
        """The device if it has run, else the model that it must equal."""
        return "device" if "device" in self.by_model else "quantized"

    def picks(self, model: str) -> NDArray[np.int64]:
        """The class of each trial. A lone output is the second class's probability or logit."""
        values = self.by_model[model]
        if values.shape[1] > 1:
            return np.asarray(values.argmax(axis=1))
        reference = self.by_model.get("float", values)
        is_probability = reference.min() >= 0 and reference.max() <= 1
        return (values[:, 0] > (0.5 if is_probability else 0)).astype(np.int64)

    def hits(self, model: str) -> NDArray[Any]:
        return np.asarray(self.picks(model) == self.labels)
