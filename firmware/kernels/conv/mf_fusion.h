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
    const int32_t *schedule; /* [tile][the fields below] */
    /* A residual connection: combines a line of the input into the same line of the output. */
    void (*join)(const void *in, void *out);
    mf_tiled_layer layers[8];
} mf_fusion_params;

/*
 * A layer; its mf_span; the first line to read and the first to write; how many old lines to drop;
 * where in scratch memory there is a gap for its kernel.
 */
enum { MF_INDEX, MF_SIZE, MF_COUNT, MF_PAD, MF_FROM, MF_TO, MF_DROP, MF_GAP, MF_SCHEDULE_FIELDS };

/* Moves the lines that stay to the front. Apart, so that its stack is free again for the kernel. */
MF_SHARED void mf_drop_lines(const mf_tiled_layer *layer, const int32_t *work, char *lines) {
    for (int32_t rows = layer->rows; rows > 0; rows--, lines += layer->row_bytes) {
        mf_copy_bytes(lines, lines + work[MF_DROP] * layer->line_bytes,
                      work[MF_TO] * layer->line_bytes);
    }
}

MF_SHARED void mf_fusion(const mf_fusion_params *p, const void *in, void *out, void *scratch) {
    const int32_t *work = p->schedule;
    for (int32_t tiles = p->tiles; tiles > 0; tiles--, work += MF_SCHEDULE_FIELDS) {
        const mf_tiled_layer *layer = &p->layers[work[MF_INDEX]];
        int first = work[MF_INDEX] == 0, last = work[MF_INDEX] == p->layer_count - 1;
        char *target = last ? out : (char *)scratch + layer->buffer;
        if (work[MF_DROP] && work[MF_TO]) {
            mf_drop_lines(layer, work, target);
        }
        const char *source = first ? in : (char *)scratch + layer[-1].buffer;
        source += work[MF_FROM] * (first ? p->line_bytes : layer[-1].line_bytes);
        int32_t at = work[MF_TO] * layer->line_bytes;
        if (work[MF_COUNT]) {
            mf_span span = {work[MF_SIZE], work[MF_COUNT], work[MF_PAD]};
            layer->run(&span, source, target + at,
                       work[MF_GAP] ? (char *)scratch + work[MF_GAP] : scratch);
        }
        for (int32_t line = 0; last && p->join && line < work[MF_COUNT]; line++) {
            p->join((const char *)in + at, target + at);
            at += layer->line_bytes;
        }
    }
}

#endif
