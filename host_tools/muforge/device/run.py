"""Run a model's C on a device, trial by trial, and measure it."""

import subprocess
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from muforge.device.boards import Board
from muforge.device.build import build_image
from muforge.device.connect import connect
from muforge.device.estimate import emulated_m4, estimate_calls
from muforge.device.harness import DEFAULT_LIMIT, Harness, Option, Restarted
from muforge.device.image import Image
from muforge.device.link import Link
from muforge.errors import InputError, VerificationError

_MOST_RESETS_WITHOUT_PROGRESS = 3
_SLOWEST_TRIAL_RATIO = 8
_SLACK = 50_000_000
_MOST_ESTIMATED = 200_000_000  # instructions or cycles, which take about half a minute to trace
_LAYER_HOOK_CYCLES = 7  # of firmware/harness/layer_hook.h, which a user's firmware lacks
_TOOL_FAILURES = (InputError, VerificationError, Restarted, OSError, subprocess.SubprocessError)


@dataclass
class DeviceResult:
    """What a device gave. A count is instructions on an emulator and cycles on a chip.

    The layers are those of `traced_trial`; their counts add up to that trial's.
    `call_estimates` has a Cortex-M4's cycles for the first trials, if they could be estimated, and
    `flash_bytes_read` what the first of them loads from flash.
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

    @property
    def ram_bytes(self) -> int:
        """Input, output, arena, statics and stack."""
        return self.buffer_bytes + self.static_bytes + self.stack_bytes

    @property
    def instructions(self) -> int | None:
        """The mean for one trial, on an emulator."""
        return _mean(self.counts) if self.emulated else None

    @property
    def cycles(self) -> int | None:
        """The mean for one trial, on a chip."""
        return None if self.emulated else _mean(self.counts)

    @property
    def estimated_cycles(self) -> int | None:
        """The mean for one trial, on a Cortex-M4 with no wait states."""
        return _mean(self.call_estimates)

    @property
    def milliseconds(self) -> float | None:
        """The mean for one trial, on a chip whose clock is known."""
        return 1000 * self.cycles / self.clock_hz if self.cycles and self.clock_hz else None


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
    With `stateful` the arena starts as zeros and is kept from call to call, and nothing is traced.
    If the board has a Cortex-M4, the cycles of the first `estimate` trials are also estimated.
    `on_trial` gets each trial's index and output. Raises `DeviceError` if the device fails.
    """
    trials = [_as_bytes(trial) for trial in inputs]
    with tempfile.TemporaryDirectory(prefix="muforge-") as folder:
        image = build_image(c_dir, prefix, board, Path(folder), cflags, layers)
        if sizes := {len(trial) for trial in trials} - {image.input_bytes}:
            raise InputError(
                f"The C in {c_dir} takes {image.input_bytes} bytes of input, but a trial has "
                f"{min(sizes)}. Run `muforge export` again."
            )
        buffer_bytes = image.input_bytes + image.output_bytes + image.arena_bytes
        result = DeviceResult(board.emulated, image.flash_bytes, buffer_bytes, image.static_bytes)
        with connect(board, image, port=port, probe=probe, flash=flash) as stream:
            job = _Job(Harness(Link(stream), image, board), trials, result, stateful, limit)
            try:
                job.run_trials(on_trial)
                if trials and not stateful:
                    job.inspect(_trial_to_trace(result.outputs, expected) if layers else None)
            except VerificationError as error:
                done = f"Stopped after {len(result.outputs)} of {len(trials)} trials."
                raise DeviceError(f"{error} {done}", result) from error
        calls = trials[:estimate] if sum(result.counts[:estimate]) <= _MOST_ESTIMATED else []
        if calls and (twin := emulated_m4(board)):
            # An estimate is an extra: the run stands without it, as where QEMU is not installed.
            with suppress(*_TOOL_FAILURES):
                image = image if twin == board else _rebuild(image, c_dir, prefix, twin, cflags)
                found = estimate_calls(image, twin, prefix, calls)
                result.call_estimates = [e.cycles - layers * _LAYER_HOOK_CYCLES for e in found]
                result.flash_bytes_read = found[0].flash_bytes_read
    return result


def _rebuild(image: Image, c_dir: Path, prefix: str, board: Board, cflags: Sequence[str]) -> Image:
    folder = image.elf.with_name("emulated")
    folder.mkdir()
    return build_image(c_dir, prefix, board, folder, cflags)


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
    calls_in_arena: int = 0

    def run_trials(self, on_trial: Callable[[int, bytes], object] | None) -> None:
        self._greet()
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
        self.result.clock_hz = self.harness.clock_hz
        self.calls_in_arena = 0

    def _despite_resets(self, step: Callable[[int], None], index: int) -> None:
        for _ in range(_MOST_RESETS_WITHOUT_PROGRESS):
            try:
                return step(index)
            except Restarted:
                self.result.resets += 1
                self._greet()
            finally:
                self.result.resends = self.harness.link.resends
        raise VerificationError(
            f"The board was reset {_MOST_RESETS_WITHOUT_PROGRESS} times during one trial. "
            "Check its power supply, and that no watchdog is on."
        )

    def _run_trial(self, index: int) -> None:
        if self.stateful:
            # After a reset, the earlier calls are made again to restore the arena.
            for step in range(self.calls_in_arena, index + 1):
                options = Option.KEEP_ARENA if step else Option.NONE
                call = self.harness.call(self.trials[step], self.limit, 0, options)
                self.calls_in_arena = step + 1
        else:
            call = self.harness.call(self.trials[index], self._next_limit(), _fill(index))
        self.result.outputs.append(call.output)
        self.result.counts.append(call.cost)
        if call.stack_bytes > self.result.stack_bytes:
            self.result.stack_bytes = call.stack_bytes
            self.deepest_trial = index if call.interrupted else None

    def _next_limit(self) -> int:
        """Trials take much the same time, so after the first a hang or silence shows sooner."""
        if not self.result.counts:
            return self.limit
        return min(self.limit, _SLOWEST_TRIAL_RATIO * self.result.counts[0] + _SLACK)

    def _measure_stack(self, index: int) -> None:
        self.harness.call(self.trials[index], self.limit, _fill(index))
        call = self.harness.call_again_untimed(self.trials[index])
        self.result.stack_bytes = call.stack_bytes

    def _trace(self, index: int) -> None:
        self.harness.call(self.trials[index], self.limit, _fill(index), Option.TRACE)
        layers = self.harness.read_trace()
        if layers:
            # Tracing costs each layer the same, and the untraced call shows how much in all.
            excess = sum(layer.cost for layer in layers) - self.result.counts[index]
            each, rest = divmod(excess, len(layers))
            self.result.layer_counts = [layer.cost - each for layer in layers]
            self.result.layer_counts[0] -= rest
        self.result.layer_checksums = [layer.checksum for layer in layers]
        self.result.traced_trial = index
