"""What each form of a model gave on the test windows."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from muforge.run_folder import RunFolder
from muforge.windows import Windows
from muforge_export.fidelity import Meaning, meaning_of
from muforge_export.graph import TfliteGraph, short_name
from muforge_export.tflite.read import read_tflite


@dataclass(frozen=True)
class Outputs:
    """Real outputs, (trials, values), of the same trials from up to four models.

    These are "float", "quantized" (the .tflite in LiteRT), "plain" (min-max int8) and "device".
    """

    by_model: dict[str, NDArray[np.float32]]
    labels: NDArray[np.int64] | None
    trials: NDArray[np.int64]  # indices among the test windows
    targets: NDArray[np.float32] | None = None
    meaning: Meaning = field(default_factory=Meaning)
    sizes: dict[str, int] = field(default_factory=dict)  # of each output tensor, by name

    @classmethod
    def of(cls, by_model: dict[str, Any], windows: Windows, graph: TfliteGraph) -> Self:
        """Take the host's outputs, for every test window."""
        reference = by_model.get("float", by_model["quantized"])
        meaning = meaning_of(graph, reference, windows.kind, windows.labelled)
        sizes = {short_name(tensor.name): tensor.size for tensor in graph.output_port.tensors}
        trials = np.arange(len(reference))
        return cls(by_model, windows.labels, trials, windows.targets, meaning, sizes)

    @classmethod
    def load(cls, run: RunFolder) -> Self:
        graph = read_tflite((run.path / "model.tflite").read_bytes())
        with np.load(run.path / "outputs.npz") as outputs:
            return cls.of(dict(outputs), Windows.load(run.path), graph)

    def __len__(self) -> int:
        return len(self.trials)

    def with_device(self, trials: NDArray[np.int64], outputs: NDArray[np.float32]) -> Self:
        """Add the device's outputs, and keep only the trials that it ran."""
        if not len(trials):
            return self
        by_model = {name: values[trials] for name, values in self.by_model.items()}
        return replace(
            self,
            by_model=by_model | {"device": outputs},
            labels=None if self.labels is None else self.labels[trials],
            targets=None if self.targets is None else self.targets[trials],
            trials=trials,
        )

    def with_stored_device(self, run: RunFolder) -> Self:
        with np.load(run.path / "device.npz") as stored:
            return self.with_device(stored["trials"], stored["outputs"])

    def name(self, index: int) -> str:
        """Name a value by its index, or where there are several tensors as in "speed[2]"."""
        for name, size in self.sizes.items() if len(self.sizes) > 1 else ():
            if index < size:
                return f"{name}[{index}]" if size > 1 else name
            index -= size
        return str(index)

    def unlabelled(self) -> NDArray[np.bool_]:
        """Mark the values of which labels tell nothing: all but any that score the classes."""
        marks = np.ones(self.by_model["quantized"].shape[1], bool)
        if self.labels is not None:
            marks[self.meaning.scores] = False
        return marks

    @property
    def deployed(self) -> str:
        """The device if it has run, else the model that it must equal."""
        return "device" if "device" in self.by_model else "quantized"

    def picks(self, model: str) -> NDArray[np.int64]:
        """The class of each trial."""
        values = self.by_model[model]
        return self.meaning.picks(values, self.by_model.get("float", values))

    def rmse(self, model: str) -> NDArray[np.float64]:
        """Each output's RMS error against the targets."""
        assert self.targets is not None
        errors = self.by_model[model].astype(np.float64) - self.targets
        return np.asarray(np.sqrt(np.square(errors).mean(axis=0)))

    def hits(self, model: str) -> NDArray[Any]:
        return np.asarray(self.picks(model) == self.labels)
