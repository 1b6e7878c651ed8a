"""Reading a real LSL outlet that sends as a Unicorn does: no names, other sensors, and bursts."""

import json
import os
import subprocess
import sys

import pytest

from support.loopback import loopback_only

SCRIPT = """
import json, threading, types
import numpy as np, pylsl
from muforge.streaming.lsl import from_inlet
from muforge_train.recordings import ReadOptions

outlet = pylsl.StreamOutlet(pylsl.StreamInfo("UN-2019.05.51", "Data", 17, 250, "float32", "peer"))
signal = np.random.default_rng(0).normal(0, 10, (2400, 17)).astype("f4")

def send():
    outlet.wait_for_consumers(60)
    for burst in [*range(10), *range(11, 20)]:
        for row in signal[120 * burst :][:120]:
            outlet.push_sample(row.tolist(), 1000 + 0.48 * burst)

threading.Thread(target=send, daemon=True).start()
model = types.SimpleNamespace(sfreq=250, channels=("C4", "C3"))
got = np.empty((0, 2))
for chunk in from_inlet("UN-2019.05.51", ReadOptions(), model):
    got = np.vstack([got, chunk.samples])
    if len(got) >= 2400:
        break
is_equal = (got == signal[:, [3, 1]]).all(axis=1)
print(json.dumps([np.flatnonzero(np.isnan(got[:, 0])).tolist(), int(is_equal.sum())]))
"""


def test_a_unicorn_in_bursts_gives_the_models_channels_and_only_its_real_gap(tmp_path):
    pytest.importorskip("pylsl")
    (tmp_path / "lsl.cfg").write_text(
        "[ports]\nIPv6 = disable\n[multicast]\nResolveScope = machine\n"
        "[lab]\nKnownPeers = {127.0.0.1}\n"
    )
    environment = os.environ | {"LSLAPICFG": str(tmp_path / "lsl.cfg")}
    with loopback_only() as prefix:
        command = [*prefix, sys.executable, "-c", SCRIPT]
        printed = subprocess.check_output(command, env=environment, timeout=120)
    assert json.loads(printed) == [list(range(1200, 1320)), 2280]
