import msgspec
import numpy as np
import pytest

from muforge.reporting.model_figures import model_figures
from muforge_train.fitting import train_decoder
from muforge_train.insights import find_insights
from muforge_train.recipes import MODELS, load_recipe
from muforge_train.records import Insights
from support.cohorts import make_trials

TRIALS = make_trials(subjects=1, per_session=8)


def describe(model, trials=TRIALS, **overrides):
    trained = train_decoder(
        TRIALS, load_recipe(model, "device", {"training.epochs": 1} | overrides)
    )
    found = find_insights(trained, trained.windows(trials), trials.labels)
    return msgspec.json.decode(msgspec.json.encode(found), type=Insights)  # refuses a NaN


@pytest.mark.parametrize("model", MODELS)
def test_every_decoder_is_described_even_on_too_few_trials_to_embed(model):
    insights = describe(model, TRIALS.take(slice(3)))
    assert insights.embedding is None
    assert (insights.gates is not None) == (model == "shnn")
    if model in ("eegnet", "sinc-eegnet", "eeg-tcnet", "shnn", "shallow", "deep"):
        assert np.max(insights.filters.gains, axis=1) == pytest.approx(1)


def test_sinc_filters_peak_inside_the_bands_that_label_the_gates():
    insights = describe("shnn")
    peaks = np.array(insights.filters.hz)[np.argmax(insights.filters.gains, axis=1)]
    low, high = np.array(insights.gates.bands_hz).T
    assert ((low <= peaks) & (peaks <= high)).all()
    assert insights.embedding.labels == TRIALS.labels.tolist()
    titles = [title for title, _, _ in model_figures(insights)]
    assert titles == ["Learned filters", "Gate weights", "Features"]


def test_the_ablations_lose_their_figures():
    assert describe("shnn", **{"network.gates": False}).gates is None
    assert describe("shnn", **{"network.sinc": False}).gates.bands_hz is None
