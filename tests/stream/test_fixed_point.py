"""The front end for cores with no FPU, against NumPy's. The sanitizers would see an overflow."""

import numpy as np
import pytest
from scipy.signal import sosfilt

from muforge.device import load_board
from muforge.streaming.episodes import Episode, judge
from muforge.streaming.verify import run_episodes
from muforge_export.stream.biquads import for_differences
from muforge_train.frontend.design import design_front_end
from support.signals import noise_trials, stage
from support.streams import FIXED_POINT, Network, check_stream, export_stream

USUAL = [stage("highpass", low_hz=0.5), stage("mains"), stage("resample", sfreq=125)]
OFFSETS = np.array([[60_000], [-45_000], [0], [150_000]], np.float32)


def stream(folder, stages, dtype, sfreq=250):
    trials = noise_trials(sfreq=sfreq)
    front_end = design_front_end(stages, trials)
    feed = export_stream(folder, Network(front_end.input_shape, dtype).classify(), front_end)
    return feed, np.concatenate(trials.signals[:4], axis=1)


def has_fixed_point(feed):
    return "MODEL_FIXED_POINT" in (feed.c_dir / "model.h").read_text()


@pytest.mark.parametrize(
    ("stages", "dtype", "sfreq"),
    [
        ([*USUAL, stage("scale", center=True)], "int16", 250),
        ([*USUAL, stage("scale")], "int8", 2000),
        (
            [stage("notch"), stage("bandpass", low_hz=8, high_hz=30, order=6), stage("align")],
            "int8",
            160,
        ),
    ],
)
def test_inputs_are_within_a_step_on_offsets_and_bad_samples(stages, dtype, sfreq, tmp_path):
    feed, signal = stream(tmp_path, stages, dtype, sfreq)
    signal += OFFSETS
    signal[0, :40] = signal[:, -300] = np.nan
    signal[1, [0, -200, -199]] = 3e38, np.inf, -3e38
    signal[2, -250:-150] = 187_500
    assert has_fixed_point(feed)
    check_stream(feed, signal, flags=FIXED_POINT)


def test_the_worst_signal_overflows_nothing(tmp_path):
    feed, signal = stream(tmp_path, [*USUAL, stage("scale")], "int8")
    repair, cascade, *_ = for_differences(feed.front_end.sample_stages)
    response = sosfilt(cascade.sos, np.eye(1, 1500)[0])
    signal[0, 1000:2500] += (0.9 * repair.max_jump_uv * np.sign(response[::-1])).cumsum()
    signal[0, 2500:] += signal[0, 2499]
    check_stream(feed, signal, decisions=12, flags=FIXED_POINT)


def test_a_filter_that_needs_more_than_32_bits_stays_in_floats(tmp_path):
    feed, signal = stream(tmp_path, [stage("highpass", low_hz=0.01), stage("scale")], "int16")
    assert not has_fixed_point(feed)
    check_stream(feed, signal, flags=FIXED_POINT)


def test_a_cortex_m0_takes_it_unasked(tmp_path):
    feed, signal = stream(tmp_path, [*USUAL, stage("scale")], "int16")
    episode = Episode(feed, signal + OFFSETS, range(3)[::-1])
    comparisons, cost, _ = run_episodes(feed, [episode], load_board("qemu-m0"))
    assert judge(feed, comparisons)[1:] in [(0, 0), (0, 1)]
    assert cost.worst_sample_push < 400 * 16 * len(signal)  # floats take over 2,000 a value
