"""Run a model's C on a device, trial by trial, and measure it."""

import subprocess
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from muforge.device.boards import Board
from muforge.device.build import build_image, firmware_for
from muforge.device.connect import connect
from muforge.device.estimate import emulated_m4, emulated_twin, estimate_calls
from muforge.device.harness import DEFAULT_LIMIT, Harness, Option, Region, Restarted, Unit
from muforge.device.image import Image
from muforge.device.link import Link
from muforge.device.program import Program
from muforge.errors import InputError, VerificationError
from muforge.system_tools import runs_emulators

_MOST_RESETS_WITHOUT_PROGRESS = 3
_SLOWEST_TRIAL_RATIO = 8
_SLACK = 50_000_000
_MOST_ESTIMATED = 200_000_000  # instructions or cycles, which take about half a minute to trace
_LAYER_HOOK_CYCLES = 7  # of firmware/harness/layer_hook.h, which a user's firmware lacks
_TOOL_FAILURES = (InputError, VerificationError, Restarted, OSError, subprocess.SubprocessError)


@dataclass
class DeviceResult:
    """What a device gave. Counts are in `unit`, and mean nothing if that is None.

    The layers are those of `traced_trial`; their counts add up to that trial's.
    `call_estimates` has a Cortex-M4's cycles for the first trials, if they could be estimated, and
    `flash_bytes_read` what the first of them loads from flash. For a sketch, flash and statics are
    those of muforge's own build, and 0 with no Arm compiler.
    """

    emulated: bool
    flash_bytes: int
    buffer_bytes: int
    static_bytes: int
    stack_bytes: int = 0
    clock_hz: int | None = None
    outputs: list[bytes] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)
    call_estimates: list[int] = field(default_factory=list)
    flash_bytes_read: int | None = None
    traced_trial: int | None = None
    layer_counts: list[int] = field(default_factory=list)
    layer_checksums: list[int] = field(default_factory=list)
    resends: int = 0
    resets: int = 0
    unit: Unit | None = None

    @property
    def ram_bytes(self) -> int:
        """Input, output, arena, statics and stack."""
        return self.buffer_bytes + self.static_bytes + self.stack_bytes

    @property
    def mean_count(self) -> int | None:
        return _mean(self.counts) if self.unit else None

    @property
    def instructions(self) -> int | None:
        """The mean for one trial, on QEMU."""
        return self.mean_count if self.unit == "instructions" else None

    @property
    def cycles(self) -> int | None:
        """The mean for one trial, on a chip."""
        return self.mean_count if self.unit == "cycles" else None

    @property
    def estimated_cycles(self) -> int | None:
        """The mean for one trial, on a Cortex-M4 with no wait states."""
        return _mean(self.call_estimates)

    @property
    def counts_per_second(self) -> int | None:
        """How fast a chip counts, if that is known."""
        return {"cycles": self.clock_hz, "microseconds": 1_000_000}.get(self.unit or "")

    @property
    def milliseconds(self) -> float | None:
        """The mean for one trial, on a chip whose clock is known."""
        mean, rate = self.mean_count, self.counts_per_second
        return 1000 * mean / rate if mean is not None and rate else None


def _mean(counts: list[int]) -> int | None:
    return round(sum(counts) / len(counts)) if counts else None


class DeviceError(VerificationError):
    """The device hung, faulted or fell silent. `partial` has the trials done before."""

    def __init__(self, message: str, partial: DeviceResult) -> None:
        super().__init__(message)
        self.partial = partial


def run_on_device(
    c_dir: Path,
    prefix: str,
    board: Board,
    inputs: Iterable[Any],
    *,
    layers: int = 0,
    expected: Iterable[Any] | None = None,
    stateful: bool = False,
    estimate: int = 0,
    on_trial: Callable[[int, bytes], object] | None = None,
    port: str | None = None,
    probe: str | None = None,
    flash: bool = True,
    cflags: Sequence[str] = (),
    limit: int = DEFAULT_LIMIT,
) -> DeviceResult:
    """Build the C in `c_dir` as it is, and call `<prefix>_invoke` on each of `inputs`.

    `inputs` and `expected` hold bytes or arrays. Given the C's number of `layers`, one trial is
    traced through them: the first whose output is not the `expected` one, or else the first.
    With `stateful` the arena starts as zeros and is kept from call to call; only the first trial,
    which needs no earlier one, can then be traced.
    If the board has a Cortex-M4, the cycles of the first `estimate` trials are also estimated.
    `on_trial` gets each trial's index and output. Raises `DeviceError` if the device fails.
    """
    trials = [_as_bytes(trial) for trial in inputs]
    program = Program(Path(c_dir), prefix, layers)
    with tempfile.TemporaryDirectory(prefix="muforge-") as folder:
        firmware = firmware_for(program, board, Path(folder), cflags)
        image = firmware if isinstance(firmware, Image) else _twin_image(program, board, folder)
        flash_bytes, static_bytes = (image.flash_bytes, image.static_bytes) if image else (0, 0)
        result = DeviceResult(board.emulated, flash_bytes, 0, static_bytes)
        with connect(board, firmware, port=port, probe=probe, flash=flash) as stream:
            job = _Job(Harness(Link(stream), firmware, board), trials, result, stateful, limit)
            try:
                job.run_trials(on_trial)
                if trials and (layers or not stateful):
                    traced = 0 if stateful else _trial_to_trace(result.outputs, expected)
                    job.inspect(traced if layers else None)
            except VerificationError as error:
                done = f"Stopped after {len(result.outputs)} of {len(trials)} trials."
                raise DeviceError(f"{error} {done}", result) from error
        calls = trials[:estimate] if sum(result.counts[:estimate]) <= _MOST_ESTIMATED else []
        if calls and runs_emulators() and (twin := emulated_m4(board)):
            if twin != board and not board.sketch:
                image = _twin_image(program, board, folder, cflags)
            # An estimate is an extra: the run stands without it, as where QEMU is not installed.
            with suppress(*_TOOL_FAILURES):
                if image and (found := estimate_calls(image, twin, prefix, calls)):
                    result.call_estimates = [e.cycles - layers * _LAYER_HOOK_CYCLES for e in found]
                    result.flash_bytes_read = found[0].flash_bytes_read
    return result


def _twin_image(
    program: Program, board: Board, parent: str, cflags: Sequence[str] = ()
) -> Image | None:
    """Build for an emulator with the board's core, if this computer has the compiler."""
    folder = Path(parent, "emulated")
    folder.mkdir()
    twin = emulated_twin(board)
    with suppress(InputError):
        return build_image(program.c_dir, program.prefix, twin, folder, cflags, program.layers)
    return None


def _as_bytes(value: Any) -> bytes:
    return memoryview(value).tobytes()


def _trial_to_trace(outputs: list[bytes], expected: Iterable[Any] | None) -> int:
    if expected is not None:
        for index, (output, wanted) in enumerate(zip(outputs, expected, strict=True)):
            if output != _as_bytes(wanted):
                return index
    return 0


def _fill(index: int) -> int:
    """A different word for each trial's arena."""
    return (index + 1) * 0x9E3779B1 & 0xFFFFFFFF


@dataclass
class _Job:
    """The trials of one run, taken up again wherever a reset interrupts them."""

    harness: Harness
    trials: list[bytes]
    result: DeviceResult
    stateful: bool
    limit: int
    deepest_trial: int | None = None  # set while an interrupt may have deepened the stack figure
    calls_in_arena: int | None = None  # None until the device is greeted

    def run_trials(self, on_trial: Callable[[int, bytes], object] | None) -> None:
        self._despite_resets(self._check_sizes, 0)
        for index in range(len(self.trials)):
            self._despite_resets(self._run_trial, index)
            if on_trial:
                on_trial(index, self.result.outputs[index])

    def inspect(self, trial_to_trace: int | None) -> None:
        if self.deepest_trial is not None:
            self._despite_resets(self._measure_stack, self.deepest_trial)
        if trial_to_trace is not None:
            self._despite_resets(self._trace, trial_to_trace)

    def _greet(self) -> None:
        self.harness.greet()
        self.result.clock_hz, self.result.unit = self.harness.clock_hz, self.harness.unit
        self.calls_in_arena = 0

    def _check_sizes(self, _: int) -> None:
        sizes = self.harness.sizes
        self.result.buffer_bytes = sum(sizes.values()) - sizes[Region.TRACE]
        if others := {len(trial) for trial in self.trials} - {sizes[Region.INPUT]}:
            raise InputError(
                f"The C takes {sizes[Region.INPUT]} bytes of input, but a trial has "
                f"{min(others)}. Run `muforge export` again."
            )

    def _despite_resets(self, step: Callable[[int], None], index: int) -> None:
        for _ in range(_MOST_RESETS_WITHOUT_PROGRESS):
            try:
                if self.calls_in_arena is None:
                    self._greet()
                return step(index)
            except Restarted:
                self.result.resets += 1
                self.calls_in_arena = None
            finally:
                self.result.resends = self.harness.link.resends
        raise VerificationError(
            f"The board was reset {_MOST_RESETS_WITHOUT_PROGRESS} times during one trial. "
            "Check its power supply, and that no watchdog is on."
        )

    def _run_trial(self, index: int) -> None:
        if self.stateful:
            # After a reset, the earlier calls are made again to restore the arena.
            for step in range(self.calls_in_arena or 0, index + 1):
                options = Option.KEEP_ARENA if step else Option.NONE
                call = self.harness.call(self.trials[step], self.limit, 0, options)
                self.calls_in_arena = step + 1
        else:
            call = self.harness.call(self.trials[index], self._next_limit(), _fill(index))
        self.result.outputs.append(call.output)
        self.result.counts.append(call.cost)
        if call.stack_bytes > self.result.stack_bytes:
            self.result.stack_bytes = call.stack_bytes
            self.deepest_trial = index if call.interrupted and not self.stateful else None

    def _next_limit(self) -> int:
        """Trials take much the same time, so after the first a hang or silence shows sooner."""
        if not (self.result.counts and self.result.unit):
            return self.limit
        return min(self.limit, _SLOWEST_TRIAL_RATIO * self.result.counts[0] + _SLACK)

    def _measure_stack(self, index: int) -> None:
        self.harness.call(self.trials[index], self.limit, _fill(index))
        call = self.harness.call_again_untimed(self.trials[index])
        self.result.stack_bytes = call.stack_bytes

    def _trace(self, index: int) -> None:
        self.harness.call(self.trials[index], self.limit, _fill(index), Option.TRACE)
        layers = self.harness.read_trace()
        if layers and self.result.unit:
            # Tracing costs each layer the same, and the untraced call shows how much in all.
            excess = sum(layer.cost for layer in layers) - self.result.counts[index]
            each, rest = divmod(excess, len(layers))
            self.result.layer_counts = [layer.cost - each for layer in layers]
            self.result.layer_counts[0] -= rest
        self.result.layer_checksums = [layer.checksum for layer in layers]
        self.result.traced_trial = index
