"""The streaming C on the host, against the NumPy front end and LiteRT on whole windows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

from muforge.streaming.episodes import Episode, judge
from muforge_export.stream import StreamOptions
from muforge_export.stream.stages import C_WRITERS
from muforge_train.frontend.description import STAGE_TYPES
from muforge_train.frontend.design import design_front_end
from support.host_c import STRICT, run_checked
from support.signals import noise_trials, stage
from support.streams import Network, check_stream, export_stream, feed_on_host

TRIALS = noise_trials()
SIGNAL = np.concatenate(TRIALS.signals[:4], axis=1)
HIGHPASS = stage("highpass", low_hz=0.5)
USUAL = [HIGHPASS, stage("lowpass", high_hz=40), stage("resample", sfreq=125), stage("scale")]
FRONT_END = design_front_end([*USUAL, stage("clip", limit=3)], TRIALS)


def eegnet_like(dtype="int8"):
    network = Network(FRONT_END.input_shape, dtype).spatial(6).conv(None, 17).then("RELU", [])
    return network.pool(4, 4).conv(None, 5).conv(4, 1).pool(8, 8).classify()


def check(feed, signal=SIGNAL, decisions=6):
    return check_stream(feed, signal, decisions)


@pytest.mark.parametrize("kind", STAGE_TYPES)
def test_a_stage_has_c_or_a_reason_to_stay_on_the_host(kind):
    assert (kind in C_WRITERS) != bool(kind.host_only)


@pytest.mark.parametrize(
    "stages",
    [
        [stage("reference"), stage("notch"), *USUAL, stage("align")],
        [stage("bandpass", low_hz=4, high_hz=38), stage("csp"), stage("clip", limit=2), HIGHPASS],
        [*USUAL, stage("resample", sfreq=42), stage("highpass", low_hz=3), stage("zscore")],
        [*USUAL, stage("peak"), stage("reference"), stage("zscore", per="all")],
        [*USUAL, stage("stft", step_hz=4), stage("log", floor=0.01), stage("scale", center=True)],
        [*USUAL, stage("cwt", step_hz=6, step_s=0.1), stage("minmax")],
        [stage("bandpass", low_hz=2, high_hz=30, order=6), stage("resample", sfreq=83)],
    ],
    ids=lambda stages: "-".join(table["stage"] for table in stages if table not in USUAL),
)
def test_every_stage_is_within_a_16_bit_step_on_large_offsets(stages, tmp_path):
    front_end = design_front_end(stages, TRIALS)
    feed = export_stream(tmp_path, Network(front_end.input_shape, "int16").classify(), front_end)
    offsets = np.array([[60_000], [-45_000], [0], [150_000]], np.float32)
    check(feed, SIGNAL + offsets, decisions=3)


@pytest.mark.parametrize(
    "spectrum",
    [
        stage("stft", step_hz=4, length_s=0.5, step_s=0.128),
        stage("cwt", step_hz=6, wavelet="cmor1-1.5", step_s=0.064),
    ],
    ids=lambda table: table["stage"],
)
def test_a_spectrum_that_slides_is_the_whole_windows_from_the_first_decision(spectrum, tmp_path):
    stages = [*USUAL, spectrum, stage("log", floor=0.01), stage("scale", center=True)]
    front_end = design_front_end(stages, noise_trials(channels=5))
    feed = export_stream(tmp_path, Network(front_end.input_shape, "int16").classify(), front_end)
    assert "mf_shift_window" in (tmp_path / "model_stream.c").read_text()
    assert (feed.schedule.window_samples, feed.schedule.hop_samples) == (500, 64)
    check(feed, np.concatenate([SIGNAL, SIGNAL[:1, ::-1]])[:, : 500 + 11 * 64], decisions=12)


def test_missing_and_railed_samples_do_not_poison_the_state(tmp_path):
    feed = export_stream(tmp_path, eegnet_like(), FRONT_END)
    spoilt = SIGNAL.copy()
    spoilt[0, :40] = spoilt[:, 900] = np.nan
    spoilt[1, [0, 500, 501]] = 3e38, np.inf, -3e38
    spoilt[2, 700] = spoilt[3, 1000:1100] = 187_500
    replies = check(feed, spoilt, decisions=36)
    clean = check(feed, decisions=36)
    assert abs(replies["input"][-8:].astype(int) - clean["input"][-8:]).max() <= 1


layers = st.one_of(
    st.tuples(st.just("conv"), st.sampled_from([None, 3]), st.integers(1, 9)),
    st.tuples(
        st.just("conv"),
        st.just(2),
        st.integers(2, 5),
        st.just(1),
        st.integers(1, 2),
        st.integers(1, 2),
    ),
    st.tuples(st.just("pool"), st.integers(2, 6), st.integers(1, 3)),
    st.tuples(st.just("pool"), st.just(2), st.just(2), st.just("MAX_POOL_2D")),
    st.just(("then", "RELU", [])),
    st.just(("conv", 2, 3, 1, 1, 1, "SAME")),
)


@settings(max_examples=4)
@given(st.lists(layers, min_size=2, max_size=4), st.sampled_from(["int8", "int16"]))
def test_any_run_of_layers_gives_the_bytes_of_the_whole_window(tmp_path_factory, run, dtype):
    network = Network(FRONT_END.input_shape, dtype).spatial(16).conv(4, 3)
    for name, *arguments in run:
        getattr(network, name)(*arguments)
    folder = tmp_path_factory.mktemp("c")
    feed = export_stream(folder, network.classify(), FRONT_END)
    assert feed.schedule.incremental
    check(feed)


def test_branches_transposes_and_a_convolution_on_the_input_stream_too(tmp_path):
    network = Network(FRONT_END.input_shape).reshape(1, 4, 250, 1).conv(5, 12, height=4)
    maps = network.last
    network.then("MEAN", [network.constant([3])], (1, 1, 239, 1), keep_dims=True)
    network.then("SUB", [maps], (1, 1, 239, 5))
    network.then("MUL", [network.last], scale=0.2).pool(30, 6)
    network.then("TRANSPOSE", [network.constant([0, 3, 1, 2])], (1, 5, 1, 35)).classify()
    feed = export_stream(tmp_path, network, FRONT_END)
    assert (feed.schedule.incremental, feed.schedule.hop_samples) == (True, 60)
    assert feed.schedule.window_samples == 2 * (34 * 6 + 30 + 11)
    check(feed)


@pytest.mark.parametrize(
    ("hop_s", "hop_samples", "incremental"), [(0.5, 128, 1), (0.004, 2, 0), (2.4, 600, 0)]
)
def test_the_time_between_decisions_is_kept(hop_s, hop_samples, incremental, tmp_path):
    feed = export_stream(tmp_path, eegnet_like(), FRONT_END, StreamOptions(hop_s))
    assert (feed.schedule.hop_samples, feed.schedule.incremental) == (hop_samples, incremental)
    check(feed, decisions=3)


def test_an_hour_on_a_drifting_offset_ends_as_it_began(tmp_path):
    feed = export_stream(tmp_path, eegnet_like("int16"), FRONT_END)
    samples = 3600 * 250
    signal = np.tile(SIGNAL, samples // SIGNAL.shape[1]) + np.linspace(
        3e4, 9e4, samples, dtype="f4"
    )
    first = samples // 64 - 8
    episode = Episode(feed, signal, [*range(first, first - 20, -1), *range(19, -1, -1)])
    replies = feed_on_host(feed, episode.requests(), "-O1")
    verdict = judge(feed, [episode.compare(replies)])
    assert (verdict.decisions, verdict.mismatched_decisions) == (40, 0)
    assert verdict.input_error_steps <= 1


def test_smoothing_and_threshold(tmp_path):
    network = Network(FRONT_END.input_shape).classify()
    feed = export_stream(tmp_path, network, FRONT_END, StreamOptions(0.256, 0.5, threshold=0.6))
    replies = check(feed, decisions=30)
    expected = softmax(feed.tensors[1].dequantize(replies["output"]), axis=1)
    for index in range(1, len(expected)):
        expected[index] += np.exp(-0.256 / 0.5) * (expected[index - 1] - expected[index])
    np.testing.assert_allclose(replies["probabilities"], expected, atol=1e-6)
    labels = np.where(expected.max(1) >= 0.6, expected.argmax(1), -1)
    assert replies["label"].tolist() == labels.tolist()
    assert labels.min() == -1 < labels.max()


USER_PROGRAM = r"""
#include <stdio.h>
#include "left.h"
#include "right.h"
static left_state one;
static right_state other;
static float block[1000][LEFT_CHANNELS];
int main(void) {
    const char *names[] = LEFT_CLASS_NAMES, *channels[] = LEFT_CHANNEL_NAMES;
    left_decision first;
    right_decision second;
    int at = 1;
    left_reset(&one);
    right_reset(&other);
    while (!left_push(&one, block[0], 1, &first)) at++;
    printf("%d %d %s|%s|%s", at - LEFT_WINDOW_SAMPLES, right_push(&other, block[0], 1000, &second),
           names[0], names[1], channels[3]);
}
"""


def test_two_streams_link_into_a_users_program_with_any_class_names(tmp_path):
    classes = ('say "hi" \\ ??/ */', "pieds é9 " * 20)
    for prefix in ("left", "right"):
        feed = export_stream(tmp_path, eegnet_like(), FRONT_END, classes=classes, prefix=prefix)
    (tmp_path / "main.c").write_text(USER_PROGRAM)
    run_checked(["cc", *STRICT, *tmp_path.glob("*.c"), "-o", tmp_path / "main"])
    decisions = (1000 - feed.schedule.window_samples) // 64 + 1
    assert run_checked([tmp_path / "main"]).decode() == f"0 {decisions} {'|'.join(classes)}|E3"
