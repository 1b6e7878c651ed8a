#include "server.h"

#include "frame.h"
#include "image_config.h"
#include "meter.h"
#include "port.h"
#include "trial.h"

#define PROTOCOL_VERSION 1

enum { HELLO = 1, WRITE, RUN, READ };
enum { DONE = 0x81, RESTARTED, REFUSED, FAULTED };

static struct {
    uint32_t kind, sequence;
    uint32_t arguments[3];
    uint8_t data[LINK_CHUNK_BYTES + FRAME_CRC_BYTES];
} request;

#define REQUEST_HEAD_BYTES (sizeof request - sizeof request.data)

/* Waits for an intact request and returns the length of its data. */
static uint32_t receive(void) {
    frame_parser parser;
    parser.message = (uint8_t *)&request;
    parser.capacity = sizeof request;
    parser.length = parser.escaped = parser.damaged = 0;
    uint32_t length;
    do {
        length = frame_parse(&parser, link_get());
    } while (length < REQUEST_HEAD_BYTES);
    return length - REQUEST_HEAD_BYTES;
}

static void reply(uint32_t kind, const void *body, uint32_t bytes) {
    const uint32_t head[2] = {kind, request.sequence};
    frame_send(link_put, head, sizeof head, body, bytes);
    link_flush();
}

static void greet(uint32_t clock_hz) {
    const uint32_t short_ticks = meter_call(meter_one_instruction, 0, 0, 0, 2);
    const uint32_t long_ticks = meter_call(meter_100002_instructions, 0, 0, 0, 2);
    const uint32_t greeting[] = {
        PROTOCOL_VERSION, (uint32_t)IMAGE_HASH, IMAGE_HASH >> 32, clock_hz, short_ticks, long_ticks,
    };
    reply(DONE, greeting, sizeof greeting);
}

static int within(uint32_t name, uint32_t offset, uint32_t bytes) {
    return name < REGION_COUNT && offset <= trial_regions[name].bytes &&
           bytes <= trial_regions[name].bytes - offset;
}

static void write_input(uint32_t offset, uint32_t bytes) {
    for (uint32_t i = 0; i < bytes; i++) {
        trial_regions[INPUT].start[offset + i] = request.data[i];
    }
    reply(DONE, 0, 0);
}

/* A request that comes again is answered again but run once, for the arena may hold state. */
static void run_once(uint32_t options, uint32_t limit, uint32_t fill) {
    static trial_result result;
    static uint32_t last_sequence;
    if (request.sequence != last_sequence) {
        last_sequence = request.sequence;
        trial_run(options, limit, fill, &result);
    }
    reply(DONE, &result, sizeof result);
}

void serve(uint32_t clock_hz) {
    const uint32_t *argument = request.arguments;
    for (int greeted = 0;;) {
        const uint32_t data_bytes = receive();
        if (request.kind == HELLO) {
            greet(clock_hz);
            greeted = 1;
        } else if (!greeted) {
            reply(RESTARTED, 0, 0);
        } else if (request.kind == WRITE && within(INPUT, argument[0], data_bytes)) {
            write_input(argument[0], data_bytes);
        } else if (request.kind == RUN) {
            run_once(argument[0], argument[1], argument[2]);
        } else if (request.kind == READ && within(argument[0], argument[1], argument[2])) {
            reply(DONE, trial_regions[argument[0]].start + argument[1], argument[2]);
        } else {
            reply(REFUSED, 0, 0);
        }
    }
}

void serve_fault(const fault_report *fault) {
    do {
        reply(FAULTED, fault, sizeof *fault);
        receive();
    } while (request.kind != HELLO);
}
