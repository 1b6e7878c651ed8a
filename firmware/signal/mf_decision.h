/* The way from a network's output to probabilities, and from those to commands. */
#ifndef MF_DECISION_H
#define MF_DECISION_H

#include "mf_real.h"

#define MF_NONE (-1)

/* With `unseen_idle`, there is one more class, whose logit is zero and whose share is left over. */
MF_INLINE void mf_probabilities(const void *logits, int element_size, float scale,
                                int32_t zero_point, int unseen_idle, float *shares, int classes) {
    int32_t top = unseen_idle ? zero_point : INT32_MIN;
    for (int i = 0; i < classes; i++) {
        top = mf_max(top, mf_get(logits, i, element_size));
    }
    float total = unseen_idle ? mf_exp(scale * (float)(zero_point - top)) : 0.0f;
    for (int i = 0; i < classes; i++) {
        shares[i] = mf_exp(scale * (float)(mf_get(logits, i, element_size) - top));
        total += shares[i];
    }
    for (int i = 0; i < classes; i++) {
        shares[i] /= total;
    }
}

/* Moves `means` towards `shares` by `weight`, and returns the greatest but for `ignored`. */
MF_INLINE int mf_average(float *means, const float *shares, int classes, float weight,
                         int ignored) {
    int best = ignored == 0;
    for (int i = 0; i < classes; i++) {
        means[i] = (1.0f - weight) * means[i] + weight * shares[i];
        best = i != ignored && means[i] > means[best] ? i : best;
    }
    return best;
}

typedef struct {
    int idle;           /* the class that is never a command */
    float weight;       /* of the newest probabilities in the evidence */
    float threshold;    /* of evidence, at which a command fires */
    float release;      /* the share of it that evidence must fall below, to fire again */
    int32_t refractory; /* decisions from one command to the next, at least */
} mf_command_rule;

/*
 * Returns the class of a command, or MF_NONE; `shares` is null during a bad signal, which wipes the
 * evidence. `latch` is the decisions until the next command may fire, and then one more than the
 * class of the last, until that is released.
 */
MF_INLINE int mf_command(const mf_command_rule *rule, const float *shares, float *evidence,
                         int classes, int32_t *latch) {
    int best = MF_NONE;
    if (shares) {
        best = mf_average(evidence, shares, classes, rule->weight, rule->idle);
    } else {
        memset(evidence, 0, (size_t)classes * sizeof *evidence);
    }
    latch[0] -= latch[0] > 0;
    if (latch[1] && evidence[latch[1] - 1] < rule->release * rule->threshold) {
        latch[1] = 0;
    }
    if (best == MF_NONE || evidence[best] < rule->threshold || latch[0] || latch[1] == best + 1) {
        return MF_NONE;
    }
    latch[0] = rule->refractory;
    latch[1] = best + 1;
    return best;
}

#endif
