/*
 * Depth-first fusion: runs layers in a row, one tile at a time, so that the tensors between them
 * never exist whole. A line is a slice across the tiled axis. Each layer writes into a buffer of a
 * few lines, and keeps those that the next tile's windows share with this one's: nothing is
 * computed twice.
 */
#ifndef MF_FUSION_H
#define MF_FUSION_H

#include MF_LOOPS /* mf_portable.h, mf_dsp.h or mf_helium.h */

typedef struct {
    void (*run)(const mf_span *tile, const void *in, void *out, void *scratch);
    int32_t buffer;     /* where its output starts in scratch memory, unless it is the last */
    int32_t line_bytes; /* from one line of the output to the next */
    int32_t rows, row_bytes;
} mf_tiled_layer;

typedef struct {
    int32_t tiles, layer_count;
    int32_t line_bytes;      /* of the input */
    const int32_t *schedule; /* [tile][layer][the fields below] */
    mf_tiled_layer layers[8];
} mf_fusion_params;

/* An mf_span; the first line to read and the first to write; how many old lines to drop. */
enum { MF_SIZE, MF_COUNT, MF_PAD, MF_FROM, MF_TO, MF_DROP, MF_SCHEDULE_FIELDS };

MF_SHARED void mf_fusion(const mf_fusion_params *p, const void *in, void *out, void *scratch) {
    const int32_t *work = p->schedule;
    for (int32_t tile = 0; tile < p->tiles; tile++) {
        const char *source = (const char *)in + work[MF_FROM] * p->line_bytes;
        for (int32_t i = 0; i < p->layer_count; i++, work += MF_SCHEDULE_FIELDS) {
            const mf_tiled_layer *layer = &p->layers[i];
            char *target = i == p->layer_count - 1 ? out : (char *)scratch + layer->buffer;
            int32_t kept_bytes = work[MF_TO] * layer->line_bytes;
            for (int32_t row = 0; work[MF_DROP] && row < layer->rows; row++) {
                char *lines = target + row * layer->row_bytes;
                mf_copy_bytes(lines, lines + work[MF_DROP] * layer->line_bytes, kept_bytes);
            }
            if (work[MF_COUNT]) {
                mf_span span = {work[MF_SIZE], work[MF_COUNT], work[MF_PAD]};
                layer->run(&span, source, target + kept_bytes, scratch);
            }
            source = target;
        }
    }
}

#endif
