/* Parses standard input with the firmware's parser, and sends each intact message back. */
#include <stdio.h>
#include <stdlib.h>

#include "frame.h"

static void put(uint8_t byte) {
    putchar(byte);
}

int main(int count, char **arguments) {
    const uint32_t capacity = atoi(arguments[count - 1]);
    frame_parser parser = {malloc(capacity), capacity, 0, 0, 0};
    for (int byte; (byte = getchar()) != EOF;) {
        const uint32_t length = frame_parse(&parser, byte), half = length / 2;
        if (length > 0) {
            frame_send(put, parser.message, half, parser.message + half, length - half);
        }
    }
    free(parser.message);
    return 0;
}
