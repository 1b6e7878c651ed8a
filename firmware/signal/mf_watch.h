/* Notices channels that are missing, stuck, or far from their amplitude in training. */
#ifndef MF_WATCH_H
#define MF_WATCH_H

#include "mf_real.h"

/* The causes of a bad signal. Of two at once, the greater is reported. */
enum { MF_GOOD, MF_WEAK, MF_STRONG, MF_FLAT, MF_RAILED, MF_MISSING, MF_CAUSES = 8 };

/* The watch looks at the signal about 32 times a second, and these count looks. */
#define MF_LOOKS_UNTIL_STUCK 8
#define MF_LOOKS_IN_A_LEVEL 64
#define MF_LOOKS_UNJUDGED 16 /* after a reset, while the levels rest on too few */
#define MF_LOOKS_AMPLITUDE_HOLDS 32
#define MF_RAILED_UV 1000.0f /* a channel that is stuck nearer to zero is called flat */

typedef struct {
    int32_t fixed; /* whether the filtered values and the limits are integers, or else floats */
    int32_t channels;
    int32_t pitch, decimation; /* of the raw samples */
    int32_t steps_per_look;
    int32_t stuck_holds; /* looks, so that the alarm outlasts the windows that saw its cause */
    const void *limits;  /* each channel's weakest and strongest; both zero if it has no weight */
} mf_watch_params;

/* What the watch keeps besides each channel's own memory. */
enum {
    MF_ALARM,      /* cause + MF_CAUSES * channel */
    MF_LOOKS_LEFT, /* for which it still holds */
    MF_LOOKS_IN_LEVELS,
    MF_STEPS_TO_LOOK
};

/* Magnitudes are words: integers, or the bits of floats, which are ordered as the floats are. */
MF_INLINE uint32_t mf_word_at(const mf_watch_params *p, const void *values, int32_t index) {
    return p->fixed ? ((const uint32_t *)values)[index] : mf_bits(((const float *)values)[index]);
}

MF_INLINE uint32_t mf_magnitude_at(const mf_watch_params *p, const void *values, int32_t index) {
    const uint32_t word = mf_word_at(p, values, index);
    return p->fixed && word >> 31 ? 0 - word : word & 0x7FFFFFFFu;
}

/* `last` has the bits of the channel's value at the last look, and `repeats` how often they stood.
 */
MF_INLINE int mf_stuck(float raw, int32_t *last, int8_t *repeats) {
    const uint32_t magnitude = mf_magnitude_bits(raw);
    const int missing = magnitude >= MF_INFINITY_BITS;
    const int32_t bits = missing ? -1 : (int32_t)mf_bits(raw);
    if (MF_USUALLY(bits != *last)) {
        *last = bits;
        *repeats = 0;
    } else if (*repeats < MF_LOOKS_UNTIL_STUCK) {
        ++*repeats;
    } else {
        return missing ? MF_MISSING : magnitude >= mf_bits(MF_RAILED_UV) ? MF_RAILED : MF_FLAT;
    }
    return MF_GOOD;
}

/*
 * Returns the mean magnitude of about the last `looks`, whose reciprocal is `weight`. A look counts
 * as no more than twice the strongest limit, so that a brief artefact is no fault.
 */
MF_INLINE uint32_t mf_next_level(const mf_watch_params *p, uint32_t level, uint32_t magnitude,
                                 uint32_t strongest, int32_t looks, float weight) {
    const uint32_t most = strongest + (p->fixed ? strongest : MF_TIMES_TWO_BITS);
    magnitude = magnitude < most ? magnitude : most;
    if (p->fixed) {
        const int32_t change = (int32_t)magnitude - (int32_t)level;
        const int settled = looks == MF_LOOKS_IN_A_LEVEL; /* which spares a division */
        return level + (uint32_t)(settled ? change / MF_LOOKS_IN_A_LEVEL : change / looks);
    }
    const float old = mf_from_bits(level);
    return mf_bits(old + mf_product(mf_from_bits(magnitude) - old, weight));
}

/* Takes one look at rows that lie `columns` apart. Returns the worst fault, as an alarm. */
MF_INLINE int32_t mf_look(const mf_watch_params *p, const float *raw, const void *filtered,
                          int32_t columns, int32_t looks, uint32_t *levels, int32_t *last,
                          int8_t *repeats) {
    const float weight = 1.0f / (float)looks;
    int32_t worst = MF_GOOD;
    for (int32_t row = 0; row < p->channels; row++) {
        const uint32_t weakest = mf_word_at(p, p->limits, 2 * row);
        const uint32_t strongest = mf_word_at(p, p->limits, 2 * row + 1);
        const uint32_t magnitude = mf_magnitude_at(p, filtered, row * columns);
        const uint32_t level = mf_next_level(p, levels[row], magnitude, strongest, looks, weight);
        levels[row] = level;
        int cause = mf_stuck(raw[row * p->pitch], last + row, repeats + row);
        if (MF_USUALLY(cause == MF_GOOD && level - weakest <= strongest - weakest)) {
            continue;
        }
        if (cause == MF_GOOD && looks > MF_LOOKS_UNJUDGED) {
            cause = level < weakest ? MF_WEAK : MF_STRONG;
        }
        /* Of channels with the same cause, the first is named. */
        if (strongest != 0 && cause > worst % MF_CAUSES) {
            worst = cause + MF_CAUSES * row;
        }
    }
    return worst;
}

/* `worst` is what a look found, in the form of an alarm. */
MF_INLINE void mf_update_alarm(const mf_watch_params *p, int32_t worst, int32_t *watch) {
    if (watch[MF_LOOKS_LEFT] > 0 && --watch[MF_LOOKS_LEFT] == 0) {
        watch[MF_ALARM] = MF_GOOD;
    }
    const int32_t cause = worst % MF_CAUSES;
    if (cause != MF_GOOD && cause >= watch[MF_ALARM] % MF_CAUSES) {
        watch[MF_ALARM] = worst;
        watch[MF_LOOKS_LEFT] = cause > MF_STRONG ? p->stuck_holds : MF_LOOKS_AMPLITUDE_HOLDS;
    }
}

/*
 * Follows a block of `filtered` (channels, columns), whose samples end the rows of `raw`. Returns a
 * bit for each of the first 32 columns, which is set if there was an alarm at that step.
 */
MF_INLINE uint32_t mf_watch(const mf_watch_params *p, const float *raw, const void *filtered,
                            int32_t columns, uint32_t *levels, int32_t *last, int8_t *repeats,
                            int32_t *watch) {
    uint32_t bad = watch[MF_ALARM] == MF_GOOD ? 0 : UINT32_MAX;
    int32_t column = watch[MF_STEPS_TO_LOOK];
    for (; column < columns; column += p->steps_per_look) {
        const float *sample = raw + p->pitch - 1 - (columns - 1 - column) * p->decimation;
        const int32_t looks = mf_min(watch[MF_LOOKS_IN_LEVELS] + 1, MF_LOOKS_IN_A_LEVEL);
        const void *values = (const uint32_t *)filtered + column;
        watch[MF_LOOKS_IN_LEVELS] = looks;
        mf_update_alarm(p, mf_look(p, sample, values, columns, looks, levels, last, repeats),
                        watch);
        const uint32_t from_here = column < 32 ? UINT32_MAX << column : 0;
        bad = watch[MF_ALARM] == MF_GOOD ? bad & ~from_here : bad | from_here;
    }
    watch[MF_STEPS_TO_LOOK] = column - columns;
    return bad;
}

#endif
