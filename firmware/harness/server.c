#include "server.h"

#include "frame.h"
#include "image_config.h"
#include "link.h"
#include "trial.h"

#define PROTOCOL_VERSION 1

enum { HELLO = 1, WRITE, RUN, READ, DESCRIBE };
enum { DONE = 0x81, RESTARTED, REFUSED, FAULTED };

static struct {
    uint32_t kind, sequence;
    uint32_t arguments[3];
    uint8_t data[LINK_CHUNK_BYTES + FRAME_CRC_BYTES];
} request;

#define REQUEST_HEAD_BYTES (5 * sizeof(uint32_t))

static const trial_program *chosen; /* by the host's greeting */

/* Returns the length of the intact request that this byte completes, or 0. */
static uint32_t receive(uint8_t byte) {
    static frame_parser parser;
    parser.message = (uint8_t *)&request;
    parser.capacity = sizeof request;
    const uint32_t length = frame_parse(&parser, byte);
    return length < REQUEST_HEAD_BYTES ? 0 : length;
}

static void reply(uint32_t kind, const void *body, uint32_t bytes) {
    const uint32_t head[2] = {kind, request.sequence};
    frame_send(link_put, head, sizeof head, body, bytes);
    link_flush();
}

static void greet(uint32_t wanted_hash, uint32_t clock_hz) {
    chosen = trial_find(wanted_hash);
    const uint32_t short_ticks = meter_call(meter_short_call, 0, 0, 0, 2);
    const uint32_t long_ticks = meter_call(meter_long_call, 0, 0, 0, 2);
    const uint32_t greeting[] = {
        PROTOCOL_VERSION, chosen->hash, chosen->hash >> 32, clock_hz, short_ticks, long_ticks,
    };
    reply(DONE, greeting, sizeof greeting);
}

static void describe(void) {
    const uint32_t *bytes = chosen->bytes;
    const uint32_t facts[] = {bytes[0], bytes[1], bytes[2], bytes[3], meter_tick_hz()};
    reply(DONE, facts, sizeof facts);
}

static int within(uint32_t name, uint32_t offset, uint32_t bytes) {
    return name < REGION_COUNT && offset <= chosen->bytes[name] &&
           bytes <= chosen->bytes[name] - offset;
}

static void write_input(uint32_t offset, uint32_t bytes) {
    for (uint32_t i = 0; i < bytes; i++) {
        trial_regions[REGION_INPUT][offset + i] = request.data[i];
    }
    reply(DONE, 0, 0);
}

/* A request that comes again is answered again but run once, for the arena may hold state. */
static void run_once(uint32_t options, uint32_t limit, uint32_t fill) {
    static trial_result result;
    static uint32_t last_sequence;
    if (request.sequence != last_sequence) {
        last_sequence = request.sequence;
        trial_run(chosen, options, limit, fill, &result);
    }
    reply(DONE, &result, sizeof result);
}

void serve(uint8_t byte, uint32_t clock_hz) {
    const uint32_t length = receive(byte);
    if (length == 0) {
        return;
    }
    const uint32_t *argument = request.arguments, data_bytes = length - REQUEST_HEAD_BYTES;
    if (request.kind == HELLO) {
        greet(argument[0], clock_hz);
    } else if (!chosen) {
        reply(RESTARTED, 0, 0);
    } else if (request.kind == DESCRIBE) {
        describe();
    } else if (request.kind == WRITE && within(REGION_INPUT, argument[0], data_bytes)) {
        write_input(argument[0], data_bytes);
    } else if (request.kind == RUN) {
        run_once(argument[0], argument[1], argument[2]);
    } else if (request.kind == READ && within(argument[0], argument[1], argument[2])) {
        reply(DONE, trial_regions[argument[0]] + argument[1], argument[2]);
    } else {
        reply(REFUSED, 0, 0);
    }
}

void serve_fault(const fault_report *fault, uint8_t (*get)(void)) {
    do {
        reply(FAULTED, fault, sizeof *fault);
        while (!receive(get())) {
        }
    } while (request.kind != HELLO);
}
