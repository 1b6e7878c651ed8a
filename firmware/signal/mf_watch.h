/* Notices channels that are missing, stuck, or far from their amplitude in training. */
#ifndef MF_WATCH_H
#define MF_WATCH_H

#include "mf_real.h"

/* The causes of a bad signal. Of two at once, the greater is reported. */
enum { MF_GOOD, MF_WEAK, MF_STRONG, MF_FLAT, MF_RAILED, MF_MISSING, MF_CAUSES = 8 };

/* The watch looks at the signal about 32 times a second, and these count looks. */
#define MF_LOOKS_UNTIL_STUCK 8
#define MF_LOOKS_IN_A_LEVEL 16
#define MF_RAILED_UV 1000.0f /* a channel that is stuck nearer to zero is called flat */

/* Gives each channel a level between its `limits`, which are the weakest and the strongest. */
MF_INLINE void mf_start_watch(float *levels, const float *limits, int32_t channels) {
    for (int32_t channel = 0; channel < channels; channel++, limits += 2) {
        levels[channel] = 4.0f * limits[0];
    }
}

/* `last` has the bits of the channel's value at the last look, and `repeats` how often they stood.
 */
MF_INLINE int mf_stuck(float raw, int32_t *last, int8_t *repeats) {
    const uint32_t magnitude = mf_magnitude_bits(raw);
    const int missing = magnitude >= MF_INFINITY_BITS;
    const int32_t bits = missing ? -1 : (int32_t)mf_bits(raw);
    if (bits != *last) {
        *last = bits;
        *repeats = 0;
    } else if (*repeats < MF_LOOKS_UNTIL_STUCK) {
        ++*repeats;
    } else {
        return missing ? MF_MISSING : magnitude >= mf_bits(MF_RAILED_UV) ? MF_RAILED : MF_FLAT;
    }
    return MF_GOOD;
}

/* `level` is a running mean of the magnitude. It is capped, so that it soon comes down again. */
MF_INLINE int mf_amplitude(float filtered, float *level, const float *limits) {
    *level += (mf_abs(filtered) - *level) * (1.0f / MF_LOOKS_IN_A_LEVEL);
    if (mf_bits(*level) <= mf_bits(limits[1])) {
        return mf_bits(*level) < mf_bits(limits[0]) ? MF_WEAK : MF_GOOD;
    }
    if (mf_bits(*level) > mf_bits(2.0f * limits[1])) {
        *level = 2.0f * limits[1];
    }
    return MF_STRONG;
}

/*
 * Takes one look. A channel whose strongest limit is zero has no weight, and is not watched.
 *
 * `alarm` is the signal's state, cause + MF_CAUSES * channel, and then the looks for which it still
 * holds: `hold` of them after the last bad one, so that it outlasts the windows that saw it.
 */
MF_INLINE void mf_watch(const float *raw, const float *filtered, int32_t channels,
                        const float *limits, float *levels, int32_t *last, int8_t *repeats,
                        int32_t *alarm, int32_t hold) {
    if (alarm[1] > 0 && --alarm[1] == 0) {
        alarm[0] = MF_GOOD;
    }
    for (int32_t channel = 0; channel < channels; channel++, limits += 2) {
        if (mf_bits(limits[1]) == 0) {
            continue;
        }
        const int stuck = mf_stuck(raw[channel], last + channel, repeats + channel);
        const int cause = mf_max(stuck, mf_amplitude(filtered[channel], levels + channel, limits));
        /* Of channels with the same cause, the first is named. */
        if (cause != MF_GOOD && cause >= alarm[0] % MF_CAUSES + (alarm[1] == hold)) {
            alarm[0] = cause + MF_CAUSES * channel;
            alarm[1] = hold;
        }
    }
}

#endif
