"""One known session, written in every layout with random losses and offsets, keeps its cues."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from muforge_train.recordings import ReadOptions, read_continuous
from muforge_train.recordings.events import choose_events
from support.layouts import LOSSY, RATE, SPIKE_UV, WHOLE, make_session

SIGNS = {"1": 1, "left": 1, "2": -1, "-1": -1, "right": -1}
EXAMPLES = int(os.environ.get("MUFORGE_EXAMPLES", "3"))


@pytest.mark.parametrize("layout", LOSSY | WHOLE)
@settings(max_examples=EXAMPLES, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_each_cue_is_found_within_a_sample(tmp_path_factory, layout, seed):
    rng = np.random.default_rng([seed, *layout.encode()])
    session = make_session(
        seed,
        loss=rng.choice([0, 0.01, 0.04]),
        dropout=rng.choice([0, 30, 100 if layout == "Emotiv EDF" else 300]),  # it has no stamps
        offset=int(rng.integers(0, 10**5)),
        burst=rng.choice([1, 12, 12, 50]),
    )
    path = (LOSSY | WHOLE)[layout](tmp_path_factory.mktemp("layout"), session)
    recording = read_continuous(path)
    events = choose_events(recording, ReadOptions())[0]
    assert (recording.sfreq, len(recording.signal), len(events)) == (RATE, 8, 4)
    for event in events:
        near = SIGNS[event.label] * recording.signal[0, event.onset - 1 : event.onset + 2]
        assert np.nanmax(near) == pytest.approx(SPIKE_UV, abs=0.1)
    if layout in LOSSY:
        present = np.flatnonzero(~np.isnan(recording.signal[0]))
        assert present.tolist() == session.kept[: len(present)].tolist()
        assert len(present) > len(session.kept) - RATE  # EDF keeps whole records only
        lost = recording.samples - len(present)
        assert not lost or any(f"Lost {lost:,} sample" in note for note in recording.notes)
