"""What training learns of each channel's health: which are dead, and how strong the others are."""

from dataclasses import replace

import numpy as np

from muforge_train.errors import DataError
from muforge_train.frontend.apply import run_in_turn
from muforge_train.frontend.base import FrontEnd
from muforge_train.frontend.stages.repair import Mute
from muforge_train.trials import Trials

DEAD_SHARE = 0.01  # of the typical channel's movement from sample to sample
AMPLITUDE_FACTOR = 8  # how far a good signal may be from the channel's typical amplitude
ADAPTING_FACTOR = 2  # and how much further, for a front end that adapts to it
_MOST_TRIALS = 128


def dead_channels(trials: Trials) -> list[int]:
    """Return the channels that are flat, railed or missing in most trials."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = abs(np.diff(_some(trials).signals[..., trials.lead_samples :]))
    movement = np.median(np.nan_to_num(steps, posinf=0.0).mean(-1, dtype=np.float64), axis=0)
    if not movement.any():
        raise DataError("Every channel is flat in most trials. Check them with `muforge inspect`.")
    dead = movement < DEAD_SHARE * np.median(movement[movement > 0])
    return [int(channel) for channel in np.flatnonzero(dead)]


def muted(front_end: FrontEnd, channels: list[int]) -> FrontEnd:
    """Silence channels right after the repair of bad samples, so that no later stage sees them."""
    dead = sorted({*front_end.dead_channels, *channels})
    if not dead:
        return front_end
    gain = np.ones(len(front_end.channels))
    gain[dead] = 0
    first, *others = (stage for stage in front_end.stages if not isinstance(stage, Mute))
    return replace(front_end, stages=(first, Mute(gain), *others), dead_channels=tuple(dead))


def with_amplitude_limits(front_end: FrontEnd, trials: Trials) -> FrontEnd:
    """Set the amplitudes outside which the chip calls a channel bad.

    The limits also take in all but the rarest of what training saw, such as blinks on the forehead.
    """
    stages = front_end.channel_stages
    if not front_end.causal or not any(stage.removes_offset for stage in stages):
        return replace(front_end, weakest_uv=(), strongest_uv=())
    some = _some(trials)
    values = abs(run_in_turn(stages, some.signals.astype(np.float64)))
    per_sample = values.shape[-1] / some.signals.shape[-1]
    window = values[..., round(some.lead_samples * per_sample) :]
    halves = min(max(round(2 * some.window_samples / some.sfreq), 1), window.shape[-1])
    levels = np.concatenate([half.mean(-1) for half in np.array_split(window, halves, axis=-1)])
    low, typical, high = np.quantile(levels, [0.02, 0.5, 0.98], axis=0)
    room = ADAPTING_FACTOR if front_end.follows else 1
    weakest = np.minimum(typical / AMPLITUDE_FACTOR, low / 2) / room
    strongest = np.maximum(typical * AMPLITUDE_FACTOR, 1.5 * high) * room
    return replace(
        front_end, weakest_uv=tuple(weakest.tolist()), strongest_uv=tuple(strongest.tolist())
    )


def with_limits_that_suit(front_end: FrontEnd, trials: Trials) -> FrontEnd:
    """Keep the amplitude limits of earlier training, unless these trials come near them."""
    fresh = with_amplitude_limits(front_end, trials)
    if not front_end.weakest_uv:
        return fresh
    slack = AMPLITUDE_FACTOR / 2
    too_weak = slack * np.array(fresh.weakest_uv) < front_end.weakest_uv
    too_strong = np.array(fresh.strongest_uv) / slack > front_end.strongest_uv
    return fresh if (too_weak | too_strong).any() else front_end


def _some(trials: Trials) -> Trials:
    return trials.take(slice(None, None, -(-len(trials) // _MOST_TRIALS)))
