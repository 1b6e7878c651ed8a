#include "frame.h"

enum { END = 0xC0, ESCAPE = 0xDB, ESCAPED_END = 0xDC, ESCAPED_ESCAPE = 0xDD };

/* The CRC of any message followed by its own CRC, low byte first. */
#define CRC_RESIDUE 0x2144DF1Cu

uint32_t frame_crc(uint32_t crc, const void *data, uint32_t bytes) {
    static const uint32_t by_nibble[16] = {
        0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4,
        0x4DB26158, 0x5005713C, 0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C,
        0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C,
    };
    const uint8_t *next = data;
    crc = ~crc;
    while (bytes--) {
        crc ^= *next++;
        crc = (crc >> 4) ^ by_nibble[crc & 15];
        crc = (crc >> 4) ^ by_nibble[crc & 15];
    }
    return ~crc;
}

static uint32_t end_frame(frame_parser *parser) {
    const uint32_t length = parser->length;
    const int intact = !parser->damaged && !parser->escaped && length > FRAME_CRC_BYTES &&
                       frame_crc(0, parser->message, length) == CRC_RESIDUE;
    parser->length = parser->escaped = parser->damaged = 0;
    return intact ? length - FRAME_CRC_BYTES : 0;
}

uint32_t frame_parse(frame_parser *parser, uint8_t byte) {
    if (byte == END) {
        return end_frame(parser);
    }
    if (parser->escaped) {
        parser->escaped = 0;
        parser->damaged |= byte != ESCAPED_END && byte != ESCAPED_ESCAPE;
        byte = byte == ESCAPED_END ? END : ESCAPE;
    } else if (byte == ESCAPE) {
        parser->escaped = 1;
        return 0;
    }
    if (parser->length < parser->capacity) {
        parser->message[parser->length++] = byte;
    } else {
        parser->damaged = 1;
    }
    return 0;
}

static void put_escaped(void (*put)(uint8_t), const void *data, uint32_t bytes) {
    for (const uint8_t *next = data; bytes--; next++) {
        if (*next == END || *next == ESCAPE) {
            put(ESCAPE);
            put(*next == END ? ESCAPED_END : ESCAPED_ESCAPE);
        } else {
            put(*next);
        }
    }
}

void frame_send(void (*put)(uint8_t), const void *head, uint32_t head_bytes, const void *body,
                uint32_t body_bytes) {
    const uint32_t crc = frame_crc(frame_crc(0, head, head_bytes), body, body_bytes);
    put(END); /* ends whatever noise came before */
    put_escaped(put, head, head_bytes);
    put_escaped(put, body, body_bytes);
    put_escaped(put, &crc, sizeof crc);
    put(END);
}
