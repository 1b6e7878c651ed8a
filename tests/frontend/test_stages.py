"""Each stage against SciPy, PyWavelets or MNE."""

import subprocess
import sys
from dataclasses import replace

import mne
import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from scipy import signal, stats
from scipy.signal import sosfreqz

from muforge_train.errors import DataError
from muforge_train.frontend.apply import adapt_front_end, apply_front_end
from muforge_train.frontend.description import FrontEnd
from muforge_train.frontend.design import design_front_end
from muforge_train.frontend.stages.spatial import fit_csp
from muforge_train.recipes import MODELS, load_recipe
from support.signals import noise_trials, stage

TRIALS = noise_trials()
RAW = TRIALS.signals.astype(float)
WINDOW = RAW[..., 250:]
HIGHPASS = stage("highpass", low_hz=0.5)


def run(*stages, trials=TRIALS):
    front_end = FrontEnd.from_json(design_front_end(stages, trials).to_json())
    return apply_front_end(front_end, trials.signals, trials.lead_samples)


@pytest.mark.parametrize(
    ("table", "sos"),
    [
        (HIGHPASS, signal.butter(2, 0.5, "high", fs=250, output="sos")),
        (stage("lowpass", high_hz=40), signal.butter(4, 40, fs=250, output="sos")),
        (
            stage("bandpass", low_hz=8, high_hz=30, order=3),
            signal.butter(3, [8, 30], "band", fs=250, output="sos"),
        ),
        (stage("notch"), signal.tf2sos(*signal.iirnotch(50, 30, fs=250))),
    ],
)
def test_causal_filters_start_in_scipys_steady_state(table, sos):
    state = signal.sosfilt_zi(sos)[:, None, None] * RAW[None, ..., :1]
    assert_allclose(run(table), signal.sosfilt(sos, RAW, zi=state)[0][..., 250:], atol=1e-4)


def test_zero_phase_filter_matches_mne():
    trials = noise_trials(lead_s=2, seconds=4)
    design = {"order": 4, "ftype": "butter", "output": "sos"}
    expected = mne.filter.filter_data(
        trials.signals.astype(float), 250, 8, 30, method="iir", iir_params=design, verbose=False
    )
    ours = run(stage("bandpass", low_hz=8, high_hz=30, order=4, zero_phase=True), trials=trials)
    assert_allclose(ours[..., :700], expected[..., 500:1200], atol=1e-3)


def test_reference_matches_mne():
    epochs = mne.EpochsArray(WINDOW.copy(), mne.create_info(4, 250, "eeg"), verbose=False)
    expected = epochs.set_eeg_reference(verbose=False).get_data()
    assert_allclose(run(stage("reference")), expected, atol=1e-4)


def test_decimation_keeps_the_newest_sample():
    lowpass = stage("lowpass", high_hz=40)
    assert_allclose(run(lowpass, stage("resample", sfreq=125)), run(lowpass)[..., 1::2])


def test_decimation_does_not_alias():
    tone = np.broadcast_to(100 * np.sin(2 * np.pi * 105 * np.arange(750) / 250), RAW.shape)
    assert abs(run(stage("resample", sfreq=125), trials=replace(TRIALS, signals=tone))).max() < 0.1


def test_exact_resampling_matches_scipy():
    expected = signal.resample_poly(RAW, 64, 125, axis=-1)[..., 128:]
    ours = run(stage("resample", sfreq=128, exact=True))
    assert_allclose(ours[..., :-16], expected[..., :-16], atol=0.1)


def test_stft_matches_scipy_and_the_published_shape():
    trials = noise_trials(2, channels=3, seconds=4, lead_s=0)
    *_, expected = signal.stft(
        trials.signals, 250, nperseg=250, noverlap=225, nfft=500, boundary=None, padded=False
    )
    ours = run(stage("stft"), trials=trials)
    assert_allclose(ours, abs(expected[:, :, 16:61]).reshape(2, 135, 31), atol=1e-4)


@pytest.mark.parametrize("wavelet", ["cmor3-3", "mexh"])
def test_cwt_matches_pywavelets(wavelet):
    trials = replace(TRIALS.take(np.arange(1)), lead_samples=0)
    # PyWavelets centres a kernel up to half a sample off, by its length; power does not mind.
    scales = pywt.frequency2scale(wavelet, np.arange(8, 31, 2) / 250)
    expected = abs(pywt.cwt(RAW[0], scales, wavelet, precision=16)[0]).swapaxes(0, 1)
    ours = run(stage("cwt", step_hz=2, wavelet=wavelet), trials=trials).reshape(expected.shape)
    assert_allclose(np.square(ours).mean(-1), np.square(expected).mean(-1), rtol=0.03)
    assert np.corrcoef(ours.ravel(), expected.ravel())[0, 1] > (
        0.97 if wavelet == "mexh" else 0.999
    )


def test_scalogram_has_the_published_shape_and_range():
    trials = noise_trials(1, channels=3, seconds=4)
    image = run(stage("cwt"), stage("resize"), stage("minmax"), trials=trials)
    assert (image.shape, image.min(), image.max()) == ((1, 67, 500), 0, 1)


def test_resize_averages_areas():
    assert_allclose(run(stage("resize")), WINDOW.reshape(12, 2, 2, 250, 2).mean((2, 4)), atol=1e-4)


def test_csp_matches_mne():
    centred = WINDOW - WINDOW.mean(-1, keepdims=True)
    even = centred / np.sqrt(np.square(centred).sum((1, 2), keepdims=True))
    with mne.use_log_level("error"):
        theirs = mne.decoding.CSP(component_order="alternate").fit(even, TRIALS.labels).filters_
    ours = fit_csp(WINDOW, TRIALS.labels, pairs=2)
    cosines = (ours * theirs).sum(1) / np.linalg.norm(ours, axis=1) / np.linalg.norm(theirs, axis=1)
    assert_allclose(abs(cosines), 1, atol=1e-4)


def test_csp_survives_a_common_average_reference():
    windows = run(stage("reference"), stage("csp", pairs=2))
    assert windows.shape == (12, 4, 500)
    assert 0 < abs(windows).max() < 100


def test_alignment_whitens_each_session_and_adapts_to_a_new_user():
    def covariance(windows):
        return np.mean([np.cov(window, bias=True) for window in windows], axis=0)

    other = noise_trials(seed=1)
    front_end = design_front_end([HIGHPASS, stage("align")], TRIALS)
    both = np.concatenate([TRIALS.signals, other.signals])
    windows = apply_front_end(front_end, both, 250, sessions=np.repeat(["a", "b"], 12))
    assert_allclose(covariance(windows[12:]), np.eye(4), atol=1e-4)
    adapted = apply_front_end(adapt_front_end(front_end, other.signals), other.signals, 250)
    assert_allclose(adapted, windows[12:], atol=1e-5)


def test_normalisations():
    assert_allclose(run(stage("zscore")), stats.zscore(WINDOW, axis=-1), atol=1e-5)
    assert_allclose(abs(run(stage("peak"))).max((1, 2)), 1)
    scaled = run(HIGHPASS, stage("scale"))
    assert_allclose(np.median(np.square(scaled).mean(-1), axis=0), 1, rtol=1e-4)


def test_median_fill():
    signals = TRIALS.signals.copy()
    signals[0, 1, 400:403] = np.nan
    filled = run(stage("fill_median"), trials=replace(TRIALS, signals=signals))
    assert filled[0, 1, 151] == pytest.approx(np.nanmedian(signals[0, 1, 274:529]))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 187_500.0, -3e38])
@pytest.mark.parametrize("sample", [0, 100])
def test_one_bad_sample_leaves_no_lasting_trace(bad, sample):
    signals = TRIALS.signals.copy()
    signals[:, 0, sample] = bad
    spoilt = run(HIGHPASS, trials=replace(TRIALS, signals=signals))
    assert abs(spoilt - run(HIGHPASS))[..., 250:].max() < 3


@pytest.mark.parametrize(
    ("stages", "reason"),
    [
        ([stage("reference"), HIGHPASS, stage("resample", sfreq=125), stage("stft")], ""),
        ([HIGHPASS | {"zero_phase": True}], "zero-phase"),
        ([stage("fill_median"), HIGHPASS], "median"),
        ([stage("resample", sfreq=125), HIGHPASS], "high-pass"),
    ],
)
def test_what_can_run_on_the_chip(stages, reason):
    front_end = design_front_end(stages, TRIALS)
    assert front_end.causal == (not reason)
    assert reason in front_end.host_only_reason


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([stage("bandpas")], "Did you mean 'bandpass'"),
        ([stage("highpass", lo_hz=1)], "Did you mean 'low_hz'"),
        ([stage("highpass")], "needs the key 'low_hz'"),
        ([stage("highpass", low_hz=float("nan"))], "must be a number above 0"),
        ([stage("highpass", low_hz=200)], "needs a rate above 400 Hz"),
        ([stage("zscore", per="row")], "'all' or 'channel'"),
        ([stage("zscore"), HIGHPASS], "must come before"),
        ([stage("stft"), stage("csp")], "needs signals"),
        ([stage("stft", length_s=3)], "needs a window of 3 s"),
        ([stage("cwt", wavelet="haar")], "Unknown wavelet"),
        ([{"low_hz": 1}], "needs stage"),
    ],
)
def test_bad_tables_are_refused(stages, message):
    with pytest.raises(DataError, match=message):
        design_front_end(stages, TRIALS)


def test_descriptions_and_records_load_no_heavy_library():
    imports = "import sys, muforge_train.recipes, muforge_train.records, muforge_train.metrics"
    script = f"{imports}, muforge_train.frontend.description; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"torch", "mne", "sklearn", "scipy"} & set(loaded)


@pytest.mark.parametrize("sfreq", [125, 128, 160, 200, 250, 256, 500, 1000])
def test_every_device_recipe_is_deaf_to_mains_and_hears_the_rhythms(sfreq):
    trials = noise_trials(count=4, sfreq=sfreq)
    for model in MODELS:
        tables = [t for t in load_recipe(model).front_end if t["stage"] == "mains"]
        sos = design_front_end(tables, trials).stages[-1].sos
        gains = abs(sosfreqz(sos, [10, 25, 49.8, 50.2, 59.8, 60.2], fs=sfreq)[1])
        assert gains[:2].min() > 0.5 and gains[2:].max() < 10 ** (-68 / 20)
