"""The firmware's frame parser, fuzzed on the host under sanitizers against the host's own."""

import random
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from muforge.device.frames import FrameParser, encode_frame
from muforge_export.firmware_files import firmware_dir

AWKWARD_BYTES = b"\xc0\xdb\xdc\xdd\x00\xff"


@pytest.fixture(scope="module")
def frame_echo(tmp_path_factory):
    program, harness = tmp_path_factory.mktemp("frames") / "echo", firmware_dir() / "harness"
    sources = [Path(__file__).with_name("frame_echo.c"), harness / "frame.c"]
    checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["cc", "-O1", *checks, f"-I{harness}", *sources, "-o", program], check=True)
    return program


def damaged(frame, rng):
    """The frame with one byte of its inside dropped, doubled or changed."""
    at = rng.randrange(1, len(frame) - 1)
    changed = bytes([frame[at] ^ rng.randrange(1, 256)])
    return frame[:at] + rng.choice([b"", frame[at : at + 1] * 2, changed]) + frame[at + 1 :]


@pytest.mark.parametrize("capacity", [5, 64, 280])
def test_only_intact_frames_that_fit_are_taken(frame_echo, capacity):
    rng, stream, intact, sent = random.Random(capacity), [], [], set()
    for _ in range(6000):
        length = rng.choice([rng.randint(1, 2 * capacity), capacity - 4, capacity - 3])
        message = bytes(rng.choices(rng.choice([AWKWARD_BYTES, range(256)]), k=length))
        frame = encode_frame(message)
        noise = [message, frame[: rng.randrange(len(frame) - 1)], damaged(frame, rng)]
        stream.append(rng.choice([frame, *noise]))
        sent.add(message)
        if stream[-1] == frame and length + 4 <= capacity:
            intact.append(message)
    data = b"".join(stream)

    done = subprocess.run([frame_echo, str(capacity)], input=data, capture_output=True, check=True)

    taken = [message for message in FrameParser().feed(data) if len(message) + 4 <= capacity]
    assert done.stdout == b"".join(map(encode_frame, taken))
    # FF FF FF FF is its own CRC, and so are a few shorter runs. No request or reply is that short.
    assert {message for message in taken if len(message) > 4} <= sent
    remaining = iter(taken)
    assert len(intact) > 500 and all(message in remaining for message in intact)


@given(st.lists(st.binary(min_size=1)), st.binary(), st.integers(1, 9))
def test_the_host_finds_messages_after_noise_however_they_are_cut(messages, noise, step):
    data, parser = noise + b"".join(map(encode_frame, messages)), FrameParser()
    found = [m for start in range(0, len(data), step) for m in parser.feed(data[start:][:step])]
    assert found == messages
