/* TFLite's fused recurrent operators in int8. Each writes its new state apart from the old. */
#ifndef MF_RECURRENT_H
#define MF_RECURRENT_H

#include "mf_gate.h"

/* Weights are (units, 4, inputs) and biases (units, 4): input, forget, cell and output gate. */
typedef struct {
    const int8_t *weights;
    const int32_t *biases;
    mf_scaling scalings[4];
} mf_gates;

typedef struct {
    struct {
        int32_t count, rows_apart;
    } steps, batches;
    int32_t features, units;
    mf_gates forward, recurrent;
    int32_t cell_bits; /* whole bits */
    int32_t cell_limits[2];
    mf_scaling output;
    int32_t output_zero;
} mf_lstm_params;

/* Adds to each of a unit's four `gates` what its weights make of `x`. */
MF_INLINE void mf_add_to_gates(const mf_gates *p, int32_t unit, const int8_t *x, int32_t count,
                               int32_t gates[4]) {
    const int8_t *w = p->weights + 4 * unit * count;
    int32_t sums[4];
    memcpy(sums, p->biases + 4 * unit, sizeof sums);
    for (int32_t i = 0; i < count; i++) {
        MF_UNROLL(4)
        for (int gate = 0; gate < 4; gate++) {
            sums[gate] += x[i] * w[gate * count + i];
        }
    }
    MF_UNROLL(4)
    for (int gate = 0; gate < 4; gate++) {
        gates[gate] = mf_clamp_int16(gates[gate] + mf_scale(sums[gate], p->scalings[gate]));
    }
}

MF_INLINE void mf_lstm_step(const mf_lstm_params *p, const int8_t *x, const int8_t *hidden,
                            int16_t *cell, int8_t *y) {
    for (int32_t unit = 0; unit < p->units; unit++) {
        int32_t gates[4] = {0, 0, 0, 0};
        mf_add_to_gates(&p->forward, unit, x, p->features, gates);
        mf_add_to_gates(&p->recurrent, unit, hidden, p->units, gates);
        const int32_t kept = mf_shift_right(mf_gate_sigmoid(gates[1]) * cell[unit], 15);
        const int32_t admitted = mf_gate_sigmoid(gates[0]) * mf_gate_tanh(gates[2], 3);
        const int32_t sum = kept + mf_shift_right(admitted, 15 + p->cell_bits);
        cell[unit] = (int16_t)mf_clamp(sum, p->cell_limits[0], p->cell_limits[1]);
        const int32_t shown = mf_gate_sigmoid(gates[3]) * mf_gate_tanh(cell[unit], p->cell_bits);
        y[unit] = (int8_t)mf_clamp(mf_scale(shown, p->output) + p->output_zero, INT8_MIN, INT8_MAX);
    }
}

MF_INLINE void mf_lstm(const mf_lstm_params *p, const int8_t *input, const int8_t *first_hidden,
                       const int16_t *first_cell, int8_t *output, int8_t *last_hidden,
                       int16_t *cell) {
    memcpy(cell, first_cell, (size_t)(p->batches.count * p->units) * sizeof *cell);
    for (int32_t batch = 0; batch < p->batches.count; batch++) {
        const int8_t *hidden = first_hidden + batch * p->units;
        for (int32_t step = 0; step < p->steps.count; step++) {
            const int32_t row = batch * p->batches.rows_apart + step * p->steps.rows_apart;
            int8_t *y = output + row * p->units;
            mf_lstm_step(p, input + row * p->features, hidden, cell + batch * p->units, y);
            hidden = y;
        }
        memcpy(last_hidden + batch * p->units, hidden, (size_t)p->units);
    }
}

/* Each unit sums `rank` filters, and each filter weighs its last `memory` values. */
typedef struct {
    int32_t batches, features, units, rank, memory;
    const int8_t *feature_weights;
    const int32_t *feature_biases;
    const int16_t *time_weights;
    const int32_t *biases;
    mf_scaling to_state, to_output;
    int32_t output_zero;
} mf_svdf_params;

MF_INLINE void mf_svdf(const mf_svdf_params *p, const int8_t *input, const int16_t *old,
                       int8_t *output, int16_t *state) {
    for (int32_t k = 0; k < p->batches * p->units; k++) {
        const int32_t unit = k % p->units;
        const int8_t *x = input + k / p->units * p->features;
        uint32_t total = (uint32_t)p->biases[unit]; /* It may wrap, as in LiteRT. */
        for (int32_t filter = unit * p->rank; filter < (unit + 1) * p->rank; filter++) {
            int32_t sum = p->feature_biases[filter];
            MF_UNROLL(4)
            for (int32_t i = 0; i < p->features; i++) {
                sum += x[i] * p->feature_weights[filter * p->features + i];
            }
            const int32_t newest = mf_clamp_int16(mf_scale(sum, p->to_state));
            for (int32_t i = 0; i < p->memory; i++) {
                state[i] = i + 1 < p->memory ? old[i + 1] : (int16_t)newest;
                total += (uint32_t)(state[i] * p->time_weights[filter * p->memory + i]);
            }
            old += p->memory;
            state += p->memory;
        }
        const int32_t y = mf_scale((int32_t)total, p->to_output) + p->output_zero;
        output[k] = (int8_t)mf_clamp(y, INT8_MIN, INT8_MAX);
    }
}

#endif
