"""Drive a run's `push` through the verify harness: firmware/signal/feed.c.in is the other end."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from muforge.device import macro_values
from muforge.errors import InputError
from muforge.run_folder import RunFolder
from muforge_export.codegen import Schedule
from muforge_export.graph import Tensor
from muforge_export.stream.code import fill_template
from muforge_export.tflite.read import read_tflite
from muforge_train.frontend.description import FrontEnd

PREFIX = "muforge_feed"
BLOCK_VALUES = 2048  # of one request, which must fit the board beside the stream's state


class Reset(IntEnum):
    """Whether the stream starts afresh, and whether it then keeps what it has adapted to."""

    NO = 0
    ALL = 1
    KEEPING = 2


def session_resets(sessions: Sequence[object]) -> list[Reset]:
    """Return the reset before each of some signals: adaptation lasts as long as their session."""
    return [
        Reset.KEEPING if own == last else Reset.ALL for last, own in pairwise([None, *sessions])
    ]


@dataclass(frozen=True)
class Feed:
    """A model's streaming C, and the messages that feed it."""

    c_dir: Path
    prefix: str
    front_end: FrontEnd
    tflite: bytes
    schedule: Schedule

    @classmethod
    def of_run(cls, run: RunFolder) -> Self:
        """Raise InputError, with the reason, for a run that deploys its network only."""
        if not run.has("train"):
            raise InputError(
                f"{run.path} was made from a model file, so it has no front end to stream through. "
                "Stream a run made by `muforge run`."
            )
        front_end = front_end_of(run)
        if not front_end.causal:
            raise InputError(
                f"The front end of {run.path} cannot run on a chip: {front_end.host_only_reason}. "
                "Train with --recipe device."
            )
        tflite = (run.path / "model.tflite").read_bytes()
        schedule = run.program.schedule or _schedule_in_header(run)
        return cls(run.path / "c", run.export.prefix, front_end, tflite, schedule)

    @cached_property
    def tensors(self) -> tuple[Tensor, Tensor]:
        """The network's input and output."""
        graph = read_tflite(self.tflite)
        return graph.tensors[graph.input], graph.tensors[graph.output]

    @property
    def unread_samples(self) -> int:
        """Samples at the end of a training window that the network's strides never reach.

        The stream does not wait for them.
        """
        front_end = self.front_end
        return front_end.output_samples * front_end.decimation - self.schedule.window_samples

    @cached_property
    def request_type(self) -> np.dtype[np.void]:
        channels, hop = len(self.front_end.channels), self.schedule.hop_samples
        blocks_in_a_hop = -(-hop * channels // BLOCK_VALUES)
        counts = [(name, "<i4") for name in ("reset", "wait", "inspect", "count")]
        return np.dtype([*counts, ("samples", "<f4", (-(-hop // blocks_in_a_hop), channels))])

    @cached_property
    def reply_type(self) -> np.dtype[np.void]:
        source, result = self.tensors
        new_input = (1, source.size)
        if not self.front_end.window_stages:
            rows, steps = self.front_end.input_shape
            new_input = (rows, min(steps, self.schedule.hop_samples // self.front_end.decimation))
        fields = [
            ("decisions", "<i4"),
            *((name, "<i4") for name in ("label", "command", "signal")),
            ("probabilities", "<f4", (result.size,)),
            ("output", result.dtype, (result.size,)),
            ("input", source.dtype, new_input),
        ]
        return np.dtype(fields, align=True)

    @property
    def block_samples(self) -> int:
        return int(self.request_type["samples"].shape[0])

    def request(
        self,
        samples: NDArray[Any],
        *,
        reset: Reset = Reset.NO,
        wait: int = 0,
        inspect: bool = False,
    ) -> bytes:
        """Pack up to `block_samples` of (samples, channels); feed.h.in explains the rest."""
        request = np.zeros(1, self.request_type)
        request[["reset", "wait", "inspect", "count"]] = reset, wait, inspect, len(samples)
        request["samples"][0, : len(samples)] = samples
        return request.tobytes()

    def replies(self, outputs: list[bytes]) -> NDArray[np.void]:
        return np.frombuffer(b"".join(outputs), self.reply_type)

    @contextmanager
    def sources(self) -> Iterator[Path]:
        """Yield a folder with the model's C as it is on disk, and the feed's C beside it."""
        rows, new_columns = self.reply_type["input"].shape
        sizes = {"rows": rows, "new_columns": new_columns, "block_samples": self.block_samples}
        with tempfile.TemporaryDirectory(prefix="muforge-") as name:
            folder = Path(name)
            for path in self.c_dir.glob("*.[ch]"):
                shutil.copyfile(path, folder / path.name)
            if self.schedule.incremental:
                (folder / f"{self.prefix}.c").unlink(missing_ok=True)  # unused, and slow to compile
            for suffix in "ch":
                text = fill_template(f"feed.{suffix}.in", self.prefix, **sizes)
                (folder / f"{PREFIX}.{suffix}").write_text(text, encoding="utf-8")
            yield folder


def front_end_of(run: RunFolder) -> FrontEnd:
    return FrontEnd.from_json((run.path / "frontend.json").read_text(encoding="utf-8"))


def _schedule_in_header(run: RunFolder) -> Schedule:
    """Ask the compiler, for a run whose `program.json` does not hold the schedule."""
    prefix = run.export.prefix
    macros = [f"{prefix}_{name}".upper() for name in Schedule.__struct_fields__[:4]]
    window, hop, incremental, state = macro_values(run.path / "c" / f"{prefix}.h", macros)
    return Schedule(window, hop, bool(incremental), state)
