"""The Cyton example is sent a recording as packets, and must decide as `muforge stream` does."""

import shutil
import subprocess
import threading

import numpy as np
import pytest

import muforge
from support.arduino import build_sketch
from support.host_c import run_checked

MICROVOLTS_PER_COUNT = 4.5e6 / 24 / (2**23 - 1)


def eeg(rng, samples, rhythm_uv):
    rhythm = np.sin(2 * np.pi * (10 * np.arange(samples) / 250 + rng.random()))
    return 5 * rng.standard_normal((3, samples)) + np.outer([1, 0, 0], rhythm_uv * rhythm)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    rng, out = np.random.default_rng(0), tmp_path_factory.mktemp("cyton") / "run"
    labels = np.arange(40) % 2
    trials = np.array([eeg(rng, 250, 6 - 3 * label) for label in labels])
    muforge.train((trials, labels), sfreq=250, unit="uV", model="csp-lda", out=out)
    return muforge.export(out, bundle=["cmake", "arduino"])


@pytest.fixture(scope="module")
def sent(run):
    """The bytes of six seconds over a bad link, and what `muforge stream` makes of the rest."""
    rng = np.random.default_rng(1)
    signal = eeg(rng, 1500, np.linspace(7, 2, 1500)) + np.array([[-900], [0], [700]])
    counts = np.round(signal / MICROVOLTS_PER_COUNT).astype(int)
    packets = [
        bytes([0xA0, (index + 200) % 256])
        + b"".join(int(count).to_bytes(3, "big", signed=True) for count in sample)
        + b"\xa0\xc0\xa0" * 7  # unused inputs, which look like the ends of packets
        + bytes([0xC0 + index // 250])
        for index, sample in enumerate(counts.T)
    ]
    lost = [*range(300, 307), *range(800, 900), 1499]
    for index in lost[:-1]:
        packets[index] = b""
    packets[400] = packets[400][:9] + packets[400][12:]
    packets[500] += b"\xa0\x07\xc0 noise"  # its own packet is whole, and this one is not
    packets[600] *= 2
    packets[1300] = packets[1300][1:]  # so that the end of the one before cannot be told
    lost += [400, 1299, 1300]
    signal = counts * MICROVOLTS_PER_COUNT
    signal[:, lost] = np.nan
    np.savez(run.parent / "day.npz", data=signal, sfreq=250)
    decisions = []
    muforge.stream(run, run.parent / "day.npz", unit="uV", fast=True, on_decision=decisions.append)
    assert len(decisions) > 10 and len({each["class"] for each in decisions}) == 2
    return b"OpenBCI V3 8-16 channel\n$$$" + packets[9][5:] + b"".join(packets), decisions


def check(lines, decisions):
    names, percentages = zip(*(line.rsplit(maxsplit=1) for line in lines), strict=True)
    assert list(names) == [each["class"] for each in decisions]
    expected = [100 * max(each["probabilities"].values()) for each in decisions]
    assert list(map(int, percentages)) == pytest.approx(expected, abs=1.01)


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs cmake")
def test_on_an_emulated_uart(run, sent):
    (data, decisions), bundle = sent, run / "bundles" / "cmake"
    run_checked(["cmake", "-B", "build", "--toolchain", "example/qemu-m4.cmake"], cwd=bundle)
    run_checked(["cmake", "--build", "build", "--target", "cyton"], cwd=bundle)
    command = "qemu-system-arm -M mps2-an386 -nodefaults -display none -nic none -semihosting"
    command += " -chardev stdio,id=cyton,mux=on -echr 256 -serial chardev:cyton -kernel build/cyton"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command.split(), cwd=bundle, **pipes) as qemu:
        timer = threading.Timer(120, qemu.kill)
        timer.start()
        try:
            assert qemu.stdout.read(1) == b"b"
            qemu.stdin.write(data)
            qemu.stdin.flush()
            lines = [qemu.stdout.readline().decode() for _ in decisions]
        finally:
            timer.cancel()
            qemu.kill()
    check(lines, decisions)


def test_as_a_sketch(run, sent, tmp_path):
    (data, decisions), bundle = sent, run / "bundles" / "arduino"
    program = build_sketch(bundle / "examples" / "model_cyton", tmp_path, "-Ofast", library=bundle)
    printed = subprocess.run([program], input=data, capture_output=True, check=True).stdout
    check(printed.decode().splitlines(), decisions)
