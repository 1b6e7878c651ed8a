/* Frames on a byte stream: a message and its CRC-32, escaped as in SLIP, between two END bytes. */
#ifndef HARNESS_FRAME_H
#define HARNESS_FRAME_H

#include <stdint.h>

#define FRAME_CRC_BYTES 4u

typedef struct {
    uint8_t *message;
    uint32_t capacity; /* of `message`, the CRC included */
    uint32_t length;
    uint8_t escaped;
    uint8_t damaged;
} frame_parser;

/* Continues `crc`, which starts at 0, over more bytes. The values are zlib's. */
uint32_t frame_crc(uint32_t crc, const void *data, uint32_t bytes);

/* Takes one received byte. Returns the length of the intact message that it completes, or 0. */
uint32_t frame_parse(frame_parser *parser, uint8_t byte);

/* Sends `head` followed by `body` as one message. */
void frame_send(void (*put)(uint8_t), const void *head, uint32_t head_bytes, const void *body,
                uint32_t body_bytes);

#endif
