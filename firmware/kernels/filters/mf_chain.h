/*
 * Runs filters in a row, one tile at a time, so that the tensors between them never exist whole.
 * A line is a slice across the tiled axis. Each stage writes into a buffer of a few lines, and
 * keeps those that the next tile's windows share with this one's: nothing is computed twice.
 */
#ifndef MF_CHAIN_H
#define MF_CHAIN_H

#include "mf_plain.h"

typedef struct {
    void (*run)(const mf_span *tile, const void *in, void *out, void *scratch);
    int32_t buffer;     /* where its output starts in scratch memory, unless it is the last */
    int32_t line_bytes; /* from one line of the output to the next */
    int32_t rows, row_bytes;
} mf_stage;

typedef struct {
    int32_t tiles, stage_count;
    int32_t line_bytes;      /* of the input */
    const int32_t *schedule; /* [tile][stage][the fields below] */
    mf_stage stages[8];
} mf_tiling;

/* An mf_span; the first line to read and the first to write; how many old lines to drop. */
enum { MF_SIZE, MF_COUNT, MF_PAD, MF_FROM, MF_TO, MF_DROP, MF_SCHEDULE_FIELDS };

MF_SHARED void mf_chain(const mf_tiling *chain, const void *in, void *out, void *scratch) {
    const int32_t *work = chain->schedule;
    for (int32_t tile = 0; tile < chain->tiles; tile++) {
        const char *source = (const char *)in + work[MF_FROM] * chain->line_bytes;
        for (int32_t s = 0; s < chain->stage_count; s++, work += MF_SCHEDULE_FIELDS) {
            const mf_stage *stage = &chain->stages[s];
            char *target = s == chain->stage_count - 1 ? out : (char *)scratch + stage->buffer;
            int32_t kept_bytes = work[MF_TO] * stage->line_bytes;
            for (int32_t row = 0; work[MF_DROP] && row < stage->rows; row++) {
                char *lines = target + row * stage->row_bytes;
                mf_copy_bytes(lines, lines + work[MF_DROP] * stage->line_bytes, kept_bytes);
            }
            if (work[MF_COUNT]) {
                mf_span span = {work[MF_SIZE], work[MF_COUNT], work[MF_PAD]};
                stage->run(&span, source, target + kept_bytes, scratch);
            }
            source = target;
        }
    }
}

#endif
