"""An amplifier on LSL that also listens for decisions: `lsl_peer.py SIGNAL.npy SFREQ NAMES`.

It sends the signal in volts with samples 1000 to 1019 lost, prints the first three decisions that
are published, and ends when its standard input does.
"""

import json
import os
import sys

import numpy as np
import pylsl

assert "LSLAPICFG" in os.environ, "without the test's configuration, LSL would use the network"
signal, sfreq, names = np.load(sys.argv[1]), float(sys.argv[2]), sys.argv[3].split(",")
info = pylsl.StreamInfo("amplifier", "EEG", len(names), sfreq, "double64", "peer")
info.set_channel_labels(names)
info.set_channel_units("volts")
outlet = pylsl.StreamOutlet(info)
inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "decisions", timeout=120)[0])
inlet.open_stream(120)
assert outlet.wait_for_consumers(120)
start = pylsl.local_clock()
for index in [*range(1000), *range(1020, len(signal))]:
    outlet.push_sample((signal[index].astype(float) * 1e-6).tolist(), start + index / sfreq)
decisions = [inlet.pull_sample(120)[0] for _ in range(3)]
print(json.dumps([inlet.info(120).get_channel_labels(), decisions]), flush=True)
sys.stdin.read()
